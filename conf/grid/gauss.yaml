name: gauss
nodes: auto
