# null leaves the choice to the solver.
method: auto
max_iterations: null
max_seconds: null
tolerance: 1.0e-3
target_gap: null
initial_control: null
damping: true
loss: differentiated
paths: null
fit_steps: null
batch_size: null
learning_rate: 3.0e-3
evaluation_paths: null
memory_budget_gb: null
compile: true
