_target_: deepshjb.problems.RoughPut
hurst: 0.07
strike: 100.0
steps: 48
