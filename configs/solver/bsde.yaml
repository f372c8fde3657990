# The plain Deep BSDE loss, with no labels from derivatives.
defaults:
  - default
  - _self_

loss: bsde
