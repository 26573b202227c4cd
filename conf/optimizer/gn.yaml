name: gn
steps: 600
solver: reduced
strategy: auto
start: sweeps
weights: auto
damping: auto
line_search: halving
