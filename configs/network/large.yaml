width: 128
depth: 3
time_knots: 16
state_knots: 48
module: null
