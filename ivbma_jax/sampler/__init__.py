"""The Gibbs sampler, in pure JAX."""
