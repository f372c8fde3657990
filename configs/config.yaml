# docs/config.md describes every key.
defaults:
  - problem: tracking
  - network: default
  - memory: bank
  - solver: default
  - override hydra/job_logging: none
  - _self_

seed: 0
device: auto
dtype: auto
run_dir: null # a new folder under runs/
start: null # another run's folder, to start from its policy
family: null # a table of the problem's arguments, with a row for each member
checkpoint_seconds: 30.0

data: # a history or an ensemble, for a problem with the argument `data`; docs/data.md has the options
  path: null
  columns: null

hydra:
  output_subdir: null # the run folder has its own config.yaml
  run:
    dir: "" # as run_dir
  sweep:
    dir: ""
  job:
    config:
      override_dirname:
        exclude_keys: [run_dir]
