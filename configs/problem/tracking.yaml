_target_: deepshjb.problems.Tracking
dim: 1
hurst: 0.1
steps: 50
cost: 0.1
