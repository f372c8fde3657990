_target_: deepshjb.problems.FbmStopping
hurst: 0.1
steps: 100
