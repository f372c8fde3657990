_target_: deepshjb.problems.Execution
shares: 100000.0
max_rate: 50.0 # shares a second
liquidity_vol: 0.5 # 0 has an exact reference
hurst: 0.1
steps: 78
