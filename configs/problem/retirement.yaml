_target_: deepshjb.problems.Retirement
tail: 0.05
steps: 31
