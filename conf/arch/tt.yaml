name: tt
rank: ${rank}
max_rank: auto
