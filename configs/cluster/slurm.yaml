# @package _global_
# deepshjb train --multirun +cluster=slurm hydra.launcher.partition=NAME seed=0,1,2
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    gpus_per_node: 1
    mem_gb: 16
    max_num_timeout: 10 # a job that is requeued goes on from its checkpoint
