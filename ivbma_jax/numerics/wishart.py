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
    """The Wishart distribution of the precision of some errors, so that their covariance is inverse Wishart.

    The precision is TᵀT, where row k of the triangle T regresses error k on those before it.

    Attributes:
        size: the number of errors.
        choices: sets of errors that are independent utilities less a common base's, so that their covariance is a
            multiple of I + 11ᵀ. They come first, and the distribution is conditioned on their having that shape.
    """

    size: int
    choices: tuple[tuple[int, ...], ...] = ()

    @property
    def df_offsets(self) -> Int[np.ndarray, " size"]:
        """The degrees of freedom of each error's chi-square, less those of the distribution."""
        return np.argsort(self._order) + 1 - self.size

    def draw(self, chi_squares: Vector, normal: Square, scale: Square) -> Square:
        """Draw the precision, from standard normals and from chi-squares with df + `df_offsets` degrees of freedom.

        `scale` is that of the covariance's inverse Wishart.
        """
        bartlett = jnp.tril(normal, -1) + jnp.diag(jnp.sqrt(self._sorted(chi_squares)))
        inverse_root = inverse_cholesky(self._sorted(scale))
        for span, direction in self._fixed_directions(inverse_root):
            # A block's length is independent of its direction, so it keeps the length that it drew.
            block = bartlett[span, span]
            turned = direction * jnp.sqrt((block**2).sum() / (direction**2).sum())
            bartlett += jnp.pad(turned - block, (span.start, self.size - span.stop))
        root = dot(bartlett, inverse_root)
        return self._sorted(dot(root.T, root), np.argsort(self._order))

    def log_normaliser(self, df: Vector, scale: Square) -> Float[Array, ""]:
        """Return the log integral of the density's kernel, up to a term that does not depend on the scale.

        Each error may have its own degrees of freedom.
        """
        inverse_root = inverse_cholesky(self._sorted(scale))
        df = self._sorted(df)
        logs = jnp.log(diagonal(inverse_root))
        total = dot(df, logs)
        for span, direction in self._fixed_directions(inverse_root):
            total -= dot(df[span] - (self.size - span.stop), logs[span] + jnp.log((direction**2).sum()) / 2)
        return total

    def precisions_given_earlier(self, precision: Square) -> Vector:
        """Return each error's precision given those before it.

        One more degree of freedom for an error multiplies the density by the square root of this.
        """
        backwards = self._order[::-1]
        inverse_root = inverse_cholesky(self._sorted(precision, backwards))
        return self._sorted(diagonal(inverse_root) ** -2, np.argsort(backwards))

    @property
    def _order(self) -> Int[np.ndarray, " size"]:
        """The errors in the order of the triangle: those of the choices first."""
        chosen = [error for choice in self.choices for error in choice]
        return np.array([*chosen, *(error for error in range(self.size) if error not in chosen)], int)

    def _sorted(self, array: Array, order: Int[np.ndarray, " size"] | None = None) -> Array:
        """Put every axis in some order, by default the triangle's."""
        order = self._order if order is None else order
        if (order == np.arange(self.size)).all():
            return array
        return array[np.ix_(*[order] * array.ndim)]

    def _fixed_directions(self, inverse_root: Square) -> Iterator[tuple[slice, Array]]:
        """Yield each choice's place, and the direction of the block of Bartlett's triangle that gives it its shape."""
        start = 0
        for size in map(len, self.choices):
            span = slice(start, start + size)
            block = inverse_root[span, span]
            wanted = np.linalg.inv(np.linalg.cholesky(1 + np.eye(size))).astype(inverse_root.dtype)
            yield span, dot(jnp.asarray(wanted), inverse(dot(block.T, block)), block.T)
            start += size
