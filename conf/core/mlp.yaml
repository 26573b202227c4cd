name: mlp
size: auto
max_size: 512
widths: auto
activation: auto
init: spread
normalise_input: true
