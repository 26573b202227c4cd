name: legendre
size: auto
max_size: 512
