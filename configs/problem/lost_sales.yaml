_target_: deepshjb.problems.LostSales
lead: 2
shortage: 4.0
charge: 0.0
steps: 40
forever: false
demand: 5.0 # its mean
holding: 1.0
