name: mlp
size: auto
max_size: 256
widths: auto
activation: auto
init: spread
normalise_input: true
