# docs/config.md describes every key.
defaults:
  - problem: tracking
  - network: default
  - memory: bank
  - solver: default
  - _self_

seed: 0
device: auto
dtype: auto
run_dir: null # a new folder under runs/
checkpoint_seconds: 30.0
