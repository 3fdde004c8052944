"""The inverse Wishart distribution, by Bartlett's decomposition, in which some blocks may have a fixed shape."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ivbma_jax.numerics.linalg import diagonal, inverse, inverse_cholesky
from ivbma_jax.numerics.xla.products import dot

Square = Float[Array, "size size"]
Vector = Float[Array, " size"]


@dataclass(frozen=True)
class Wishart:
    """The precision is TᵀT, where row k of the triangle T regresses error k on those before it.

    Attributes:
        choices: sets of errors that are independent utilities less a common base's, so that their covariance is a
            multiple of I + 11ᵀ. They come first, and the distribution is conditioned on their having that shape.
    """

    size: int
    choices: tuple[tuple[int, ...], ...] = ()

    @property
    def ladder(self) -> Int[np.ndarray, " size"]:
        """What each error's chi-square adds to the distribution's degrees of freedom."""
        return np.argsort(self._order) + 1 - self.size

    def draw(self, chi_squares: Vector, normal: Square, scale: Square) -> Square:
        """The precision, from chi-squares with those degrees of freedom."""
        bartlett = jnp.tril(normal, -1) + jnp.diag(jnp.sqrt(self._sorted(chi_squares)))
        white = inverse_cholesky(self._sorted(scale))
        for span, shaped in self._shapes(white):  # a block's length is independent of its direction
            own, margins = bartlett[span, span], (span.start, self.size - span.stop)
            bartlett += jnp.pad(shaped * jnp.sqrt((own**2).sum() / (shaped**2).sum()) - own, margins)
        root = dot(bartlett, white)
        return self._sorted(dot(root.T, root), np.argsort(self._order))

    def log_mass(self, df: Vector, scale: Square) -> Float[Array, ""]:
        """The part of the normaliser that depends on the scale. Each error may have its own degrees of freedom."""
        white, df = inverse_cholesky(self._sorted(scale)), self._sorted(df)
        logs = jnp.log(diagonal(white))
        total = dot(df, logs)
        for span, shaped in self._shapes(white):
            total -= dot(df[span] - (self.size - span.stop), logs[span] + jnp.log((shaped**2).sum()) / 2)
        return total

    def given_earlier(self, precision: Square) -> Vector:
        """Each error's precision given those before it, which more degrees of freedom for that error would favour."""
        backwards = self._order[::-1]
        return self._sorted(diagonal(inverse_cholesky(self._sorted(precision, backwards))) ** -2, np.argsort(backwards))

    @property
    def _order(self) -> Int[np.ndarray, " size"]:
        chosen = [error for choice in self.choices for error in choice]
        return np.array([*chosen, *(error for error in range(self.size) if error not in chosen)])

    def _sorted(self, array: Array, order: Int[np.ndarray, " size"] | None = None) -> Array:
        order = self._order if order is None else order
        return array if (order == np.arange(self.size)).all() else array[np.ix_(*[order] * array.ndim)]

    def _shapes(self, white: Square) -> Iterator[tuple[slice, Array]]:
        """Each choice's place, and the direction of the block of Bartlett's triangle that gives it its shape."""
        start = 0
        for size in map(len, self.choices):
            span, start = slice(start, start + size), start + size
            own, root = white[span, span], np.linalg.inv(np.linalg.cholesky(1 + np.eye(size))).astype(white.dtype)
            yield span, dot(jnp.asarray(root), inverse(dot(own.T, own)), own.T)
