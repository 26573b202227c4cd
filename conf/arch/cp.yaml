name: cp
rank: ${rank}
max_rank: 64
