_target_: deepshjb.problems.Plant
start_up: 30.0
least_on: 4
least_off: 3
steps: 72
