name: spline
size: auto
max_size: 512
