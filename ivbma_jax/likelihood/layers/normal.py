"""Normal errors with one covariance, which is what the kernel assumes."""

from typing import ClassVar

from ivbma_jax.likelihood.layers.layer import ErrorModel


class NormalErrors(ErrorModel):
    """The error model of `errors="normal"`, which leaves everything to the kernel."""

    name: ClassVar[str] = "normal"
    needs_rows: ClassVar[bool] = False
