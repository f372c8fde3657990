_target_: deepshjb.problems.Reservoir
thermal_cost: 1.0
spill_cost: 10.0
discount: 0.9
