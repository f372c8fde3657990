_target_: deepshjb.problems.LogCost
dim: 100
strength: 1.0 # lambda
steps: 20
