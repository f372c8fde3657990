_target_: deepshjb.problems.Merton
aversion: 4.0
correlation: -0.8
steps: 40
