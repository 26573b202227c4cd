name: adam
steps: null  # Another name for `steps`.
learning_rate: 1.0e-3
final_learning_rate: 1.0e-5
decay_steps: null  # As `steps`.
chunk: 100
