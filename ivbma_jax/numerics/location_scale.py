"""The normal or t distribution of a latent value, in NumPy, as prediction hands it to a family."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Cells = Float[np.ndarray, "#draws #components #rows"]
Nodes = Float[np.ndarray, "nodes #draws #components #rows"]

_REACH = 8.0  # standard deviations, past which a normal has no mass
_TAIL = 1e-7  # the mass that quadrature leaves out of a t's tail
_ENDS = (40.0, 1e8)  # what stands for infinity in a normal's and a t's partial moments


class LocationScale(NamedTuple):
    """`location + scale × z`, where z is standard normal if `df` is None and otherwise Student's t."""

    location: Cells
    scale: Cells
    df: Cells | None = None

    def standard(self, value: Any) -> Cells:
        return (value - self.location) / self.scale

    def below(self, value: Any) -> Cells:
        return self._cdf(self.standard(value))

    def log_density(self, value: Any) -> Cells:
        return self._log_density(self.standard(value)) - np.log(self.scale)

    def log_between(self, low: Any, high: Any) -> Cells:
        """The log probability of an interval, however far out. For a single point, it is the log density."""
        _, start, end = self._outwards(low, high)
        near = self._log_cdf(-start)
        with np.errstate(divide="ignore"):
            mass = near + np.log(-np.expm1(self._log_cdf(-end) - near))
        return np.where(low == high, self._log_density(start) - np.log(self.scale), mass)

    def nodes(self, low: Any, high: Any, count: int) -> tuple[Nodes, Nodes]:
        """Gauss-Legendre log weights and nodes for an interval. The weights add up to its probability."""
        side, start, end = self._outwards(low, high)
        shares, weights = (part.reshape(-1, *[1] * start.ndim) for part in np.polynomial.legendre.leggauss(count))
        shares, out = (shares + 1) / 2, np.maximum(start, 0)
        reach = _REACH if self.df is None else -scipy.special.stdtrit(self.df, _TAIL)
        farthest = np.hypot(out if self.df is None else out * np.sqrt(1 + reach**2 / self.df), reach)
        start, end = np.maximum(start, np.minimum(-reach, end - 1)), np.minimum(end, farthest)
        if self.df is None:
            z = start + (end - start) * shares
        else:  # spread out, to reach into the tails
            z = np.sinh(np.arcsinh(start) + (np.arcsinh(end) - np.arcsinh(start)) * shares)
            weights = weights * np.hypot(1, z)
        log_weights = scipy.special.log_softmax(np.log(weights) + self._log_density(z), axis=0)
        log_weights = log_weights + self.log_between(low, high)
        return log_weights, np.where(low == high, low, self.location + self.scale * side * z)

    def variance(self) -> Cells:
        with np.errstate(divide="ignore"):  # two degrees of freedom or fewer leave no finite variance
            return self.scale**2 * (1 if self.df is None else self.df / np.maximum(self.df - 2, 0))

    def clipped_moment(self, low: float, high: float, order: int, about: Any) -> Cells:
        """The first or second moment of the value, once it is clipped to an interval."""
        end = _ENDS[self.df is not None]
        distribution = self if self.df is None else self._replace(df=self.df + 1e-6)  # 1 and 2 are removable poles
        start, stop, centre = (self.standard(value).clip(-end, end) for value in (low, high, about))
        under, over = distribution._cdf(start), distribution._cdf(-stop)
        inside, (start_height, stop_height) = 1 - under - over, map(distribution._tail_height, (start, stop))
        first = (start_height - stop_height) * distribution._widening(1)
        moment = (start - centre) ** order * under + (stop - centre) ** order * over
        if order == 1:
            return self.scale * (moment + first - centre * inside)
        second = (inside + start * start_height - stop * stop_height) * distribution._widening(2)
        return self.scale**2 * np.maximum(moment + second - 2 * centre * first + centre**2 * inside, 0)

    def _outwards(self, low: Any, high: Any) -> tuple[Cells, Cells, Cells]:
        """An interval in standard units, mirrored (-1) if need be so that it lies mostly above zero."""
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

    def _tail_height(self, z: Cells) -> Cells:
        """E[Z; Z > z], over `_widening(1)`."""
        return np.exp(self._log_density(z)) * (1 if self.df is None else 1 + z**2 / self.df)

    def _widening(self, order: int) -> Cells | float:
        return 1.0 if self.df is None else self.df / (self.df - order)
