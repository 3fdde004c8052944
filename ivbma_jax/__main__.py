"""`python -m ivbma_jax` is the `ivbma` command."""

from ivbma_jax.cli import run

run()
