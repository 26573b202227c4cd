"""One-dimensional cores, and their TT and CP products."""
