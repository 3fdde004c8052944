"""How a frame's columns become a model's. This is all of a formula that is saved, and all that prediction needs."""

from ivbma_jax.data.encoding.recipe import Encoding

__all__ = ["Encoding"]
