_target_: deepshjb.problems.Valley
reservoirs: 3
hurst: 0.2
inflow_vol: 0.15
price_vol: 0.1
steps: 24
