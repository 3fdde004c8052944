"""Instrumental-variable Bayesian model averaging in JAX."""
