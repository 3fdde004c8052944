"""The updates of latent responses, and the moves that take them along."""
