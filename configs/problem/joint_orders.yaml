_target_: deepshjb.problems.JointOrders
charge: 30.0
truck: 45
days: 0
