"""A fraction: Beta about the logistic of the latent value, with a precision of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Bool

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.linked import Linked, gammaln
from ivbma_jax.likelihood.families.base.prediction import NODES, Values
from ivbma_jax.likelihood.families.base.sampling import Column, FamilyParameters
from ivbma_jax.numerics.arrays import is_known, namespace
from ivbma_jax.numerics.location_scale import Cells, LocationScale

_EDGE, _LEAST_EDGE = 0.001, 1e-6
_PASSED = 0.05  # the share of the other values that may lie nearer to a bound than the edge does
_TIMES_LEAST = 8  # the precision's prior median, over that which would alone give the values their variance
_FARTHEST = 60.0  # of latent values, so that neither of the Beta's shapes is zero


@dataclass(frozen=True)
class Fraction(Linked):
    """A Beta response. A Beta gives neither 0 nor 1, so those two are taken to lie `edge` inside.

    Unless the edge `is_stated`, the default shrinks where it would put them among the other values.
    """

    edge: float = _EDGE
    is_stated: bool = False

    name = "fraction"
    description = "a fraction (Beta, logit link)"
    parameter = "fraction_precision"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        name, _, edge = text.partition(":")
        if name != cls.name:
            return None
        try:
            if _LEAST_EDGE <= float(edge or _EDGE) < 0.5:
                return cls(float(edge or _EDGE), is_stated=bool(edge))
        except ValueError:
            pass
        raise InputError(f"In 'fraction:EDGE', EDGE is what a zero stands for, from 1e-6 up to 0.5; got {edge!r}.")

    @property
    def text(self) -> str:
        return f"{self.name}:{self.edge!r}" if self.is_stated or self.edge != _EDGE else self.name

    def suited_to(self, observed: Column) -> Self:
        if self.text != self.name or not is_known(observed) or not _passed(np.asarray(observed), _EDGE):
            return self
        return type(self)(_suitable_edge(np.asarray(observed)))

    def check(self, values: Values, name: str) -> None:
        self.refuse_others(values, name, "numbers from 0 to 1, so percentages are divided by 100")
        if np.isin(values, (0, 1)).all():
            raise InputError(f"Every value of {name!r} is 0 or 1. Use 'probit'.")

    def notes(self, values: Values, name: str) -> list[str]:
        if not (count := np.isin(values, (0, 1)).sum()):
            return []
        fitted = (
            f"{name!r} is exactly 0 or 1 in {count:,} of {len(values):,} rows, which are fitted as {self.edge:g} and "
            f"{1 - self.edge:g}."
        )
        if not (passed := _passed(values, self.edge)):
            other = self.edge / 10 if self.edge >= 10 * _LEAST_EDGE else 2 * self.edge
            return [f"{fitted} Try another edge, as in 'fraction:{other:g}'; if it matters, use 'censored:0:1'."]
        edge = _suitable_edge(values)
        remedy = f"Use 'fraction:{edge:g}'" if edge < self.edge else "Fit the events as a 'count' with an exposure"
        return [
            f"{fitted} That puts them farther from the bound than {passed:.0%} of the other values, as if a zero were "
            f"larger than what was observed, which can reverse an effect. {remedy}, or use 'censored:0:1'."
        ]

    def produces(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return (values >= 0) & (values <= 1)

    def guess(self, observed: Column, weight: float) -> FamilyParameters:
        return (_TIMES_LEAST * observed.mean() * (1 - observed.mean()) / observed.var())[None]

    def start(self, observed: Column, parameters: FamilyParameters) -> Column:
        log_share, log_rest = self._logs(observed)
        return log_share - log_rest

    def log_probability(self, observed: Column, latent: Column, parameters: FamilyParameters) -> Column:
        a, b = _shapes(latent, parameters)
        log_share, log_rest = self._logs(observed)
        if latent.dtype == np.float32:  # where the plain terms cancel to noise at a precision in the thousands
            divergence = _divergence(latent.clip(-_FARTHEST, _FARTHEST), log_share - log_rest)
            remainders = _remainder(parameters[0]) - _remainder(a) - _remainder(b)
            return remainders - parameters[0] * divergence - log_share - log_rest
        return gammaln(parameters[0]) - gammaln(a) - gammaln(b) + (a - 1) * log_share + (b - 1) * log_rest

    def score(self, start: Any, gap: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
        """Approximate the score and the information, with log(a + ½) - 1 / a for the digamma function."""
        xp, precision = namespace(gap), parameters[0]
        share, rest = _shapes(start + gap, (1,))
        a, b = precision * share + 0.5, precision * rest + 0.5
        rate = precision * share * rest  # the derivative of a in the latent value
        inverse = 1 / (a * b)
        slope = rate * (start - xp.log(a * a * inverse)) + rest - share
        expected = rate * (precision + 1) * inverse * rate + share**2 + rest**2
        return slope, xp.maximum(expected - (rest - share) * slope, expected / 4)

    def observe(self, latent: Cells, parameters: FamilyParameters, random: np.random.Generator) -> Cells:
        return random.beta(*_shapes(latent, parameters))

    def mean(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return _expected(lambda share: share, distribution)

    def slope(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        return _expected(lambda share: share * (1 - share), distribution)

    def variance(self, distribution: LocationScale, parameters: FamilyParameters) -> Cells:
        mean = self.mean(distribution, parameters)
        return _expected(lambda share: (share - mean) ** 2 + share * (1 - share) / (parameters[0] + 1), distribution)

    def _logs(self, observed: Column) -> tuple[Column, Column]:
        """Return log y and log(1 - y), with 0 and 1 moved inside."""
        xp = namespace(observed)
        share = observed + self.edge * (observed <= 0) - self.edge * (observed >= 1)
        return xp.log(share), xp.log1p(-share)


def _distances(values: Values) -> list[Values]:
    """Return, for each bound that some values are at, how far from it those between the bounds lie."""
    between = values[(values > 0) & (values < 1)]
    return [np.abs(between - bound) for bound in (0, 1) if between.size and (values == bound).any()]


def _passed(values: Values, edge: float) -> float:
    """Return the share of the other values that an edge moves the zeros or ones past, or 0 if it is negligible."""
    share = max((float((distances < edge).mean()) for distances in _distances(values)), default=0.0)
    return share if share > _PASSED else 0.0


def _suitable_edge(values: Values) -> float:
    """Return half the distance of the nearest few values from their bound, to one digit: half an event, for a rate."""
    nearest = min(np.quantile(distances, _PASSED, method="lower") for distances in _distances(values))
    return max(float(f"{nearest / 2:.0e}"), _LEAST_EDGE)


def _shapes(latent: Any, parameters: FamilyParameters) -> tuple[Any, Any]:
    """Return the Beta's two shape parameters."""
    odds = namespace(latent).exp(latent.clip(-_FARTHEST, _FARTHEST))
    rest = parameters[0] / (1 + odds)
    return odds * rest, rest


def _divergence(logit: Any, observed: Any) -> Any:
    """Compute the Kullback-Leibler divergence between two shares given as logits, from the smaller share's side."""
    xp = namespace(logit)
    logit, observed = xp.where(observed > 0, -logit, logit), xp.where(observed > 0, -observed, observed)
    growth = xp.expm1(xp.minimum(logit - observed, 80))
    return _shapes(logit, (1,))[0] * (logit - observed) - xp.log1p(_shapes(observed, (1,))[0] * growth)


def _remainder(x: Any) -> Any:
    """Compute log Γ(x) - x log x + x."""
    xp = namespace(x)
    small, large = xp.minimum(x, 4), xp.maximum(x, 4)
    stirling = xp.log(2 * np.pi / large) / 2 + (1 - (1 - 2 / (7 * large**2)) / (30 * large**2)) / (12 * large)
    return xp.where(x > 4, stirling, gammaln(small) - small * xp.log(small) + small)


def _expected(function: Callable[[Cells], Cells], distribution: LocationScale) -> Cells:
    """Compute by quadrature the expectation of a function of the Beta's mean."""
    standard = LocationScale(np.zeros((1, 1, 1)), np.ones((1, 1, 1)), distribution.df)
    log_weights, z = standard.nodes(-np.inf, np.inf, NODES)
    return (np.exp(log_weights) * function(scipy.special.expit(distribution.location + distribution.scale * z))).sum(0)
