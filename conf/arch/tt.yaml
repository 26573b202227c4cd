name: tt
rank: ${rank}
max_rank: 64
