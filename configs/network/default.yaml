width: 64
depth: 2
time_knots: 12
state_knots: 32
