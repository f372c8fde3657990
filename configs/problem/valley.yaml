_target_: deepshjb.problems.Valley
reservoirs: 3
hurst: 0.2
inflow_vol: 0.3
steps: 24
