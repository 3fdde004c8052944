"""Each row's log likelihood with its latent value integrated out, and the first two derivatives of that.

Given the first stages' errors, the latent value is normal about the row's `index`. The other parameters are the
`ancillary` ones: the logarithm of that normal's sd, unless the scale is free and the sd is 1, and then the logarithms
of the increments of the family's own parameters.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ivbma_jax.likelihood.families.base.bounded import Bounded
from ivbma_jax.likelihood.families.base.linked import Linked
from ivbma_jax.likelihood.families.base.prediction import Values
from ivbma_jax.likelihood.families.ordered import Ordered
from ivbma_jax.numerics.location_scale import LocationScale

Ancillary = Float[np.ndarray, " ancillary"]

_NODES = 20
_STEP = 1e-3  # of a difference quotient in the logarithm of a precision
_LEAST_INFORMATION = 1e-4  # as a share of the latent value's precision, where a likelihood is not log-concave
_LARGEST_LOG = 300.0
_STANDARD = LocationScale(0.0, 1.0)  # type: ignore[arg-type]


class Derivatives(NamedTuple):
    """The log likelihood of some rows, and its derivatives. An information is minus a second derivative.

    Attributes:
        value: each row's log likelihood, up to a constant.
        score: in the index, and `information` likewise.
        ancillary_score: in the ancillary parameters.
        cross_information: between those and the index.
        ancillary_information: among those, summed over the rows with their weights.
    """

    value: Values
    score: Values
    information: Values
    ancillary_score: Float[np.ndarray, "rows ancillary"]
    cross_information: Float[np.ndarray, "rows ancillary"]
    ancillary_information: Float[np.ndarray, "ancillary ancillary"]


def quasi_poisson(observed: Values, weights: Values, index: Values, ancillary: Ancillary) -> Derivatives:
    """Differentiate Poisson's log likelihood, whose maximum is consistent whenever exp(index) is the mean."""
    mean, positive = np.exp(np.minimum(index, _LARGEST_LOG)), np.maximum(observed, 1)
    value = observed * (index - np.log(positive)) + observed - mean
    return _in_index_alone(value, observed - mean, mean)


def bounded(family: Bounded, observed: Values, weights: Values, index: Values, ancillary: Ancillary) -> Derivatives:
    """Differentiate the likelihood of values that are seen exactly, or only as beyond a bound: a probit or a Tobit."""
    bound, side = map(np.asarray, family.bounds(observed))  # type: ignore[arg-type]
    log_sd = ancillary.sum()
    is_exact, sd = side == 0, np.exp(log_sd)
    sign = np.where(is_exact, 1, side)
    z = sign * (index - bound) / sd
    log_density, log_mass = _STANDARD.log_density(z), scipy.special.log_ndtr(z)
    mills = np.exp(log_density - log_mass)
    value = np.where(is_exact, log_density - log_sd, log_mass)
    slope, curvature = np.where(is_exact, -z, mills), np.where(is_exact, 1, mills * (mills + z))
    score, information = sign * slope / sd, curvature / sd**2
    if family.has_free_scale:
        return _in_index_alone(value, score, information)
    mixed = slope - curvature * z
    of_sd = np.array([[-weights @ (z * mixed)]])
    return Derivatives(value, score, information, -(z * slope + is_exact)[:, None], (sign * mixed / sd)[:, None], of_sd)


def ordered(family: Ordered, observed: Values, weights: Values, index: Values, ancillary: Ancillary) -> Derivatives:
    """Differentiate an ordered probit's likelihood. The curvature omits a term that vanishes at the maximum."""
    gaps, category = np.exp(ancillary), (observed - family.lowest).astype(int)  # type: ignore[operator]
    cuts = np.concatenate([[-np.inf, 0], gaps.cumsum(), [np.inf]])
    low, high = cuts[category] - index, cuts[category + 1] - index
    value = _STANDARD.log_between(low, high)
    # The derivatives in the two ends of each row's interval, and how those ends move with the parameters.
    at_low, at_high = -np.exp(_STANDARD.log_density(low) - value), np.exp(_STANDARD.log_density(high) - value)
    of_low = at_low * (at_low + np.where(np.isfinite(low), low, 0))
    of_high = at_high * (at_high + np.where(np.isfinite(high), high, 0))
    of_both = at_low * at_high
    moves = np.tri(len(cuts), len(gaps), -2) * gaps
    low_moves, high_moves = moves[category], moves[category + 1]
    between = low_moves.T * (weights * of_both) @ high_moves
    within = low_moves.T * (weights * of_low) @ low_moves + high_moves.T * (weights * of_high) @ high_moves
    return Derivatives(
        value=value,
        score=-at_low - at_high,
        information=of_low + 2 * of_both + of_high,
        ancillary_score=at_low[:, None] * low_moves + at_high[:, None] * high_moves,
        cross_information=-(of_low + of_both)[:, None] * low_moves - (of_high + of_both)[:, None] * high_moves,
        ancillary_information=within + between + between.T,
    )


def linked(family: Linked, observed: Values, weights: Values, index: Values, ancillary: Ancillary) -> Derivatives:
    """Differentiate a likelihood that takes a quadrature over the latent value, by the identities of Louis (1982).

    The score is the mean of the score that the latent value would give. The information is the mean of that which it
    would give, less the variance of that score.
    """
    sd, precision = np.exp(ancillary[0]), np.exp(ancillary[1:]) if family.parameter else None
    normal: Any = LocationScale(index[None, None], np.full((1, 1, 1), sd))
    log_masses, latent = (part[:, 0, 0] for part in family.nodes(observed, normal, precision, _NODES))
    largest = log_masses.max(0)
    masses = np.exp(log_masses - largest)
    shares, z = masses / masses.sum(0), (latent - index) / sd

    complete = [z / sd, z**2 - 1]
    mean_z, mean_square = (shares * z).sum(0), (shares * z**2).sum(0)
    information = np.zeros((len(ancillary) + 1, len(ancillary) + 1, len(index)))
    information[:2, :2] = [[np.full_like(index, sd**-2), 2 * mean_z / sd], [2 * mean_z / sd, 2 * mean_square]]
    if precision is not None:
        log_probability: Any = family.log_probability
        below, at, above = (log_probability(observed, latent, precision * np.exp(by)) for by in (-_STEP, 0, _STEP))
        complete.append((above - below) / (2 * _STEP))
        information[2, 2] = (shares * (2 * at - above - below)).sum(0) / _STEP**2
    scores = (shares * np.array(complete)).sum(1)
    deviations = np.array(complete) - scores[:, None]
    information -= np.einsum("anr,bnr->abr", shares * deviations, deviations)
    return Derivatives(
        value=largest + np.log(masses.sum(0)),
        score=scores[0],
        information=np.maximum(information[0, 0], _LEAST_INFORMATION * np.minimum(sd**-2, scores[0] ** 2)),
        ancillary_score=scores[1:].T,
        cross_information=information[0, 1:].T,
        ancillary_information=information[1:, 1:] @ weights,
    )


def _in_index_alone(value: Values, score: Values, information: Values) -> Derivatives:
    none = np.zeros((len(value), 0))
    return Derivatives(value, score, information, none, none, np.zeros((0, 0)))
