_target_: deepshjb.problems.MaxCall
assets: 5
spot: 100.0
steps: 9
