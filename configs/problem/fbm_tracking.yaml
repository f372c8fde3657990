_target_: deepshjb.problems.FbmTracking
hurst: 0.25
steps: 100
