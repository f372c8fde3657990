_target_: deepshjb.problems.Inventory
holding: 1.0
shortage: 15.0
steps: 10
