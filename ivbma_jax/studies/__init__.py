"""Work that takes many fits: simulation studies, prior sensitivity and the paper's applications."""
