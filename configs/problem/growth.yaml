_target_: deepshjb.problems.Growth
elasticity: 0.3333333333333333
persistence: 0.95
volatility: 0.02
discount: 0.95
