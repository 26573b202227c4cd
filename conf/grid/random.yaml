name: random
nodes: auto
