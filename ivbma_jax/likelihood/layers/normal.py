"""Normal errors with one covariance, which is what the kernel assumes."""

from typing import ClassVar

from ivbma_jax.likelihood.layers.layer import ErrorModel


class NormalErrors(ErrorModel):
    name: ClassVar[str] = "normal"
    needs_rows: ClassVar[bool] = False
