"""Read a data file as a frame."""

from ivbma_jax.data.files.read import read_table

__all__ = ["read_table"]
