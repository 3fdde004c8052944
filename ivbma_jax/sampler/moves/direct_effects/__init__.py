"""The move that learns the mean, the scale and the share of the direct effects of doubtful instruments."""
