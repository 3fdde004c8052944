"""The warning that a count's exposure looks like the logarithm of one, which is how other packages take it."""

import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Real

from ivbma_jax.analysis.draws.observed import responses
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.model.model import Model

# As in log_pop, pop_ln, lnpop and logPop, but not logins.
_NAMED_AS_LOG = re.compile(r"(?i:(^|[\W_])(log|ln)(10|2)?($|[\W_])|^ln[a-z]{3}|^logpop)|^log[A-Z]")
_LARGEST_LOG = 40
_STEEP = 2  # the elasticity of a count in its exposure is 1, and in the logarithm of that it is about that logarithm
_SURE = 3  # standard errors


def logged_exposure(data: Dataset, model: Model) -> Iterator[str]:
    """Warn if the exposure is small enough to be a logarithm, and either is named so or moves a count too steeply."""
    if data.exposure is None or data.exposure.max() > _LARGEST_LOG:
        return
    name = data.encoding.exposure if data.encoding else None
    reasons = ["its name says so"] if name and _NAMED_AS_LOG.search(name) else []
    for (response, counts), family in zip(responses(data).items(), model.likelihood.responses, strict=True):
        if family.takes_exposure:
            elasticity, error = _elasticity(data, counts / data.exposure, np.log(data.exposure, dtype=float))
            if elasticity - _SURE * error > _STEEP:
                reasons.append(f"{response!r} grows as its power {elasticity:.1f}, and not in proportion to it")
    if reasons:
        yield (
            f"The exposure{f' {name!r}' if name else ''} looks like a logarithm: {', and '.join(reasons)}. It is "
            "taken as the exposure itself, so if it is an offset the effects are wrong. Give its exponential instead."
        )


def _elasticity(
    data: Dataset, rates: Real[np.ndarray, " rows"], logs: Real[np.ndarray, " rows"]
) -> tuple[float, float]:
    """Estimate a count's elasticity in the exposure, with a robust standard error.

    It is 1 plus the slope of the rate, over its mean, on the part of the exposure's logarithm that the controls and the
    instruments do not explain. For a normal logarithm that is exact, however many counts are zero (Stein's lemma).
    """
    exogenous = np.column_stack([np.ones(len(logs)), data.w, data.z])
    exogenous[:, 1:] -= exogenous[:, 1:].mean(0)
    if data.groups is not None:
        from ivbma_jax.data.projections.absorb import remove_effects

        remove_effects(logs[:, None], data.groups, data.weights, data.absorbed)
    own = logs - exogenous @ np.linalg.lstsq(exogenous.T @ exogenous, exogenous.T @ logs)[0]
    if own.std() < 1e-6 or not rates.any():
        return 0.0, np.inf
    relative = rates / rates.mean() - 1
    slope = own @ relative / (own @ own)
    return 1 + float(slope), float(np.linalg.norm(own * (relative - slope * own)) / (own @ own))
