"""The parts of a table of published estimates: its variants' names and alleles, and their correlation matrix."""
