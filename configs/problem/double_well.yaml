_target_: deepshjb.problems.DoubleWell
dim: 10
steps: 200
