width: 64
depth: 2
time_knots: 13
state_knots: 32
module: null
