_target_: deepshjb.problems.DualSourcing
lead: 2
expediting: 5.0
