"""Files and formulas in, checked and named arrays out. Nothing here imports JAX."""
