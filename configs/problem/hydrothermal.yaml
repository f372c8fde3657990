_target_: deepshjb.problems.Hydrothermal
regions: 4
outcomes: 5
steps: 6
