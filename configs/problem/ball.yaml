_target_: deepshjb.problems.BallExample
steps: 100
