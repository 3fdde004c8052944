"""The Metropolis move between modes, and the flips of pairs that share its table."""
