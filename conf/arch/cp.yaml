name: cp
rank: ${rank}
max_rank: auto
