_target_: deepshjb.problems.SupplyChain
holding: 1.0
shortage: 9.0
steps: 50
forever: false
