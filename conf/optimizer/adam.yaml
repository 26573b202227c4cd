name: adam
steps: 50000
learning_rate: 1.0e-3
final_learning_rate: 1.0e-5
decay_steps: ${steps}
chunk: 100
