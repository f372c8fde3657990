# The paper's Algorithm 1 as it stands: full improvement steps, none taken back.
defaults:
  - default
  - _self_

damping: false
