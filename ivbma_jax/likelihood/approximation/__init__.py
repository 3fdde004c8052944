"""The normal approximation for an outcome with a family: its estimates take the place of the rows (Newey, 1987)."""
