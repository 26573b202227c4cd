name: gn
steps: null  # Another name for `steps`.
solver: reduced
strategy: auto
start: sweeps
weights: auto
damping: auto
line_search: halving
