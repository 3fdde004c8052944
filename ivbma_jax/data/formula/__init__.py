"""Evaluate a formula on a frame, to give named arrays."""

from ivbma_jax.data.formula.build import from_formula

__all__ = ["from_formula"]
