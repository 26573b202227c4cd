# Chosen for each axis. The keys after max_size are those of a network.
name: auto
size: auto
max_size: 512
widths: auto
activation: auto
init: spread
normalise_input: true
