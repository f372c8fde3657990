_target_: deepshjb.problems.Hedge
payoff: call # or average, lookback
steps: 126
