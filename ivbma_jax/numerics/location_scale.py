"""The normal or t distribution of a latent value, in NumPy, as prediction hands it to a family."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Cells = Float[np.ndarray, "#draws #components #rows"]
Nodes = Float[np.ndarray, "nodes #draws #components #rows"]

_NORMAL_LIMIT = 8.0  # standard deviations, past which a normal has no mass
_TAIL = 1e-7  # the mass that quadrature leaves out of a t's tail
_INFINITIES = (40.0, 1e8)  # what stands for infinity in a normal's and a t's partial moments


class LocationScale(NamedTuple):
    """The distribution of `location + scale × z`, where z is Student's t, or standard normal if `df` is None."""

    location: Cells
    scale: Cells
    df: Cells | None = None

    def standard(self, value: Any) -> Cells:
        """Standardise a value."""
        return (value - self.location) / self.scale

    def below(self, value: Any) -> Cells:
        """Return the probability of lying below a value."""
        return self._cdf(self.standard(value))

    def log_density(self, value: Any) -> Cells:
        """Return the log density at a value."""
        return self._log_density(self.standard(value)) - np.log(self.scale)

    def log_between(self, low: Any, high: Any) -> Cells:
        """Return the log probability of an interval, however far out, or the log density if it is one point."""
        _, start, end = self._mirrored(low, high)
        near = self._log_cdf(-start)
        with np.errstate(divide="ignore"):
            mass = near + np.log(-np.expm1(self._log_cdf(-end) - near))
        return np.where(low == high, self._log_density(start) - np.log(self.scale), mass)

    def nodes(self, low: Any, high: Any, count: int) -> tuple[Nodes, Nodes]:
        """Return Gauss-Legendre log weights and nodes for an interval. The weights add up to its probability."""
        side, start, end = self._mirrored(low, high)
        points, weights = (part.reshape(-1, *[1] * start.ndim) for part in np.polynomial.legendre.leggauss(count))
        shares = (points + 1) / 2

        # Cut the interval off where the mass that is left is negligible beside that at its start.
        offset = np.maximum(start, 0)
        if self.df is None:
            limit = _NORMAL_LIMIT
        else:
            limit = -scipy.special.stdtrit(self.df, _TAIL)
            offset = offset * np.sqrt(1 + limit**2 / self.df)
        start = np.maximum(start, np.minimum(-limit, end - 1))
        end = np.minimum(end, np.hypot(offset, limit))

        if self.df is None:
            z = start + (end - start) * shares
        else:  # spread out, to reach into the tails
            z = np.sinh(np.arcsinh(start) + (np.arcsinh(end) - np.arcsinh(start)) * shares)
            weights = weights * np.hypot(1, z)
        log_weights = scipy.special.log_softmax(np.log(weights) + self._log_density(z), axis=0)
        log_weights = log_weights + self.log_between(low, high)
        return log_weights, np.where(low == high, low, self.location + self.scale * side * z)

    def variance(self) -> Cells:
        """Return the variance."""
        with np.errstate(divide="ignore"):  # two degrees of freedom or fewer leave no finite variance
            return self.scale**2 * (1 if self.df is None else self.df / np.maximum(self.df - 2, 0))

    def clipped_moment(self, low: float, high: float, order: int, about: Any) -> Cells:
        """Return the first or second moment about a point, of the value once it is clipped to an interval."""
        end = _INFINITIES[self.df is not None]
        distribution = self if self.df is None else self._replace(df=self.df + 1e-6)  # 1 and 2 are removable poles
        start, stop, centre = (self.standard(value).clip(-end, end) for value in (low, high, about))
        under, over = distribution._cdf(start), distribution._cdf(-stop)
        inside = 1 - under - over
        at_start, at_stop = distribution._tail_moment(start), distribution._tail_moment(stop)
        # The clipped tails contribute `moment`. `first` and `second` are z's partial moments between the ends.
        first = (at_start - at_stop) * distribution._df_factor(1)
        moment = (start - centre) ** order * under + (stop - centre) ** order * over
        if order == 1:
            return self.scale * (moment + first - centre * inside)
        second = (inside + start * at_start - stop * at_stop) * distribution._df_factor(2)
        return self.scale**2 * np.maximum(moment + second - 2 * centre * first + centre**2 * inside, 0)

    def _mirrored(self, low: Any, high: Any) -> tuple[Cells, Cells, Cells]:
        """Standardise an interval, and mirror it (side -1) if that puts most of it above zero: (side, start, end)."""
        low, high = self.standard(low), self.standard(high)
        mirrored = high < -low
        return np.where(mirrored, -1, 1), np.where(mirrored, -high, low), np.where(mirrored, -low, high)

    def _cdf(self, z: Cells) -> Cells:
        return scipy.special.ndtr(z) if self.df is None else scipy.special.stdtr(self.df, z)

    def _log_cdf(self, z: Cells) -> Cells:
        with np.errstate(divide="ignore"):
            return scipy.special.log_ndtr(z) if self.df is None else np.log(self._cdf(z))

    def _log_density(self, z: Cells) -> Cells:
        if (df := self.df) is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        return -(df + 1) / 2 * np.log1p(z**2 / df) - np.log(df) / 2 - scipy.special.betaln(0.5, df / 2)

    def _tail_moment(self, z: Cells) -> Cells:
        """Return E[Z; Z > z], divided by `_df_factor(1)`."""
        return np.exp(self._log_density(z)) * (1 if self.df is None else 1 + z**2 / self.df)

    def _df_factor(self, order: int) -> Cells | float:
        """Return df / (df - order), which a t's partial moment of that order has and a normal's lacks."""
        return 1.0 if self.df is None else self.df / (self.df - order)
