_target_: deepshjb.problems.HeatPump
power: 2.0 # kW of electricity
tank: 20.0 # kWh of heat
reserve: 4.0 # kWh
discomfort: 0.5 # € an hour, for each kWh below the reserve
