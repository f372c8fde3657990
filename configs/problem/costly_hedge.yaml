_target_: deepshjb.problems.CostlyHedge
assets: 5
cost: 1.0e-3
aversion: 10.0
volatility: 0.2
steps: 30
