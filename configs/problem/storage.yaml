_target_: deepshjb.problems.Storage
hurst: 0.1
wear: 0.1
steps: 48
