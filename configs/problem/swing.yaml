_target_: deepshjb.problems.Swing
days: 31 # a year: days=365, least=1300, most=1900
least: 140.0
most: 200.0
steps: null # one a day
