# Its prices come from data.path, or are made up.
_target_: deepshjb.problems.Battery
power: 1.0 # MW
capacity: 4.0 # MWh
efficiency: 0.9
row_hours: 1.0
past: 168 # rows
steps: 48
known: 0 # prices that are seen ahead
forever: false
