_target_: deepshjb.problems.Site
line: 12.0 # MW
