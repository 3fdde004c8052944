"""`python -m ivbma_jax` is the `ivbma` command."""

from .cli import run

run()
