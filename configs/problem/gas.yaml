_target_: deepshjb.problems.Gas
capacity: 50.0
steps: 366
