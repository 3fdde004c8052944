"""The verdict on whether a fit's draws can be trusted."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.analysis.convergence.modes import Mode, describe, find_modes
from ivbma_jax.analysis.convergence.ranks import exact, screen
from ivbma_jax.analysis.draws.outcomes import joint_posterior
from ivbma_jax.analysis.reading import listing
from ivbma_jax.analysis.separation import separations
from ivbma_jax.run.mixing import LEAST_ESS, MOST_R_HAT, RARE
from ivbma_jax.run.posterior import Posterior, terms

_WORST = 2  # the exact figures are computed for this many of the screen's worst, by each of the two measures,
_MARGIN = 2  # and then for any that the screen puts within this factor of a limit
_LEAST_VISITS = 50  # an indicator is stuck if its conditional probability called for so many visits to its other value,
_SHORTFALL = 5  # and for this many times as many as it made
_HOPELESS_ESS = 100  # below which separation is looked for as the cause
_RUN_LONGER = "Run your chains for longer, and discard their warm-up."


@dataclass(frozen=True)
class Convergence:
    """The verdict on whether a fit's draws can be trusted, as `Fit.convergence` gives it.

    It judges every coefficient and inclusion indicator that is not rare, and the likelihood's other parameters.
    `str(convergence)` gives the verdict in words, with a remedy if one is needed.

    Attributes:
        ess: the least bulk or tail effective sample size of any quantity. It is 0 if there are too few draws to tell.
        slowest: the quantity that has that effective sample size.
        r_hat: the greatest rank-normalised R-hat of any quantity.
        least_settled: the quantity that has that R-hat.
        modes: where the chains sit, if that is in different modes. Otherwise it is empty.
        stuck: the inclusions that hardly moved, although their conditional probabilities say that they should.
        nested: whether the chains share starting points, so that `r_hat` is the nested R-hat.
        separated: whether the effective sample size is very low, and a regressor separates a response.
        frozen: the continuous quantities that have one value in every draw, although the model leaves them free.
        from_states: whether the chains are a user's own, so that `fit`'s options are no remedy.
        kernel: the kernel that was used, so that the remedy does not offer it.
        dtype: the precision that was used, likewise.

    Example:
        ```python
        if not fit.convergence.converged:
            print(fit.convergence)
            fit = fit.extend(4000)
        ```
    """

    ess: float
    slowest: str
    r_hat: float
    least_settled: str
    modes: tuple[Mode, ...] = ()
    stuck: tuple[str, ...] = ()
    nested: bool = False
    separated: bool = False
    frozen: tuple[str, ...] = ()
    from_states: bool = False
    kernel: str = "scan"
    dtype: str = "float64"

    @property
    def converged(self) -> bool:
        """Whether the draws pass every check.

        Returns:
            True if `ess` is at least 400, `r_hat` is at most 1.01, and `modes`, `stuck` and `frozen` are all empty.
        """
        return self.ess >= LEAST_ESS and self.r_hat <= MOST_R_HAT and not (self.modes or self.stuck or self.frozen)

    def __str__(self) -> str:
        if self.ess == 0:
            remedy = _RUN_LONGER if self.from_states else "Raise draws, or call fit.extend(draws)."
            return f"NOT converged: there are too few draws to tell. {remedy}"
        use_scan = [] if self.kernel == "scan" else ["use kernel='scan'"]
        if self.frozen:
            use_doubles = [] if self.dtype == "float64" else ["use dtype='float64'"]
            return (
                f"NOT converged: {listing(self.frozen)} never moved, so the draws say nothing of the posterior. More "
                f"draws will not help. {_remedies(*use_scan, *use_doubles, 'drop an option')}"
            )
        if self.modes:
            return (
                f"NOT converged: the chains sit in {len(self.modes)} different modes, whose weights the draws do not "
                f"give, so the summary mixes them arbitrarily. {describe(self.modes)} "
                + _remedies(*use_scan, "report the modes apart", "choose between them in the prior")
            )
        if self.stuck:
            others = f" and of {len(self.stuck) - 1} more" if len(self.stuck) > 1 else ""
            return (
                f"NOT converged: the inclusion of {self.stuck[0]}{others} is stuck, although its conditional "
                f"probability says that it should move. {_remedies(*use_scan, 'raise thin')}"
            )
        r_hat = "nested R-hat" if self.nested else "R-hat"
        figures = f"least effective sample size {self.ess:,.0f} ({self.slowest}), greatest {r_hat} {self.r_hat:.3f}"
        if self.converged:
            return f"Converged: {figures}."
        remedy = "Raise draws or thin, or pass target_ess= with a higher max_draws; fit.extend(draws) keeps this work."
        if self.nested and self.r_hat > MOST_R_HAT:
            remedy = "The chains seem to remember where they started. Raise warmup or, if it is long, draws or chains."
        if self.from_states:
            remedy = _RUN_LONGER
        if self.separated:
            remedy = "A response is separated, so more draws will hardly help. fit.notes gives the remedy."
        return f"NOT converged: {figures} ({self.least_settled}); the limits are {LEAST_ESS} and {MOST_R_HAT}. {remedy}"


def _remedies(*remedies: str) -> str:
    """Join alternative remedies into a sentence."""
    text = ", or ".join(remedies)
    return f"{text[0].upper()}{text[1:]}."


class _Quantity(NamedTuple):
    """A quantity to judge, with the screen's estimates of its effective sample size and R-hat."""

    label: str
    draws: Real[np.ndarray, "chains draws"]
    ess: float
    r_hat: float


def verdict(posterior: Posterior) -> Convergence:
    """Return the verdict to report. One outcome of a joint fit has converged only if the joint fit has."""
    return assess(joint_posterior(posterior))


def assess(posterior: Posterior) -> Convergence:
    """Judge every coefficient and inclusion that is not rare, and what the likelihood asks to have monitored."""
    if "convergence" not in posterior.computed:
        posterior.computed["convergence"] = replace(
            _assess(posterior),
            from_states=posterior.is_from_states,
            kernel=posterior.settings.kernel,
            dtype=posterior.settings.dtype,
        )
    return posterior.computed["convergence"]


def _assess(posterior: Posterior) -> Convergence:
    """Find the worst figures, and then look for what lies behind them."""
    groups = posterior.settings.groups
    quantities, stuck = _screen_quantities(posterior)
    if not quantities:
        return Convergence(ess=0.0, slowest="", r_hat=np.inf, least_settled="")
    labels, ess, r_hat = zip(*_exact_figures(quantities, groups), strict=True)
    slowest = int(np.nanargmin(ess))
    worst = int(np.nanargmax(r_hat))
    found = Convergence(ess[slowest], labels[slowest], r_hat[worst], labels[worst], nested=bool(groups))
    if groups or found.r_hat > MOST_R_HAT:
        # Short chains may each keep one value of an inclusion, and still be right together.
        found = replace(found, modes=find_modes(posterior, by_inclusion=not groups))
    if stuck:  # which is worth one draw, however many were kept
        return replace(found, ess=1.0, slowest=f"inclusion of {stuck[0]}", stuck=stuck)
    if not found.modes and (frozen := _frozen(posterior)):
        return replace(found, ess=1.0, slowest=frozen[0], frozen=frozen)
    return replace(found, separated=found.ess < _HOPELESS_ESS and any(separations(posterior.data, posterior.model)))


def _exact_figures(quantities: list[_Quantity], groups: int | None) -> Iterator[tuple[str, float, float]]:
    """Yield the label, exact effective sample size and exact R-hat of the quantities that could decide the verdict.

    Those are the screen's worst, and every other that could fail, until one does.
    """
    by_ess = sorted(range(len(quantities)), key=lambda index: quantities[index].ess)
    by_r_hat = sorted(range(len(quantities)), key=lambda index: -quantities[index].r_hat)
    worst = {*by_ess[:_WORST], *by_r_hat[:_WORST]}
    failed = False
    for index in dict.fromkeys([*sorted(worst), *by_r_hat]):
        label, draws, ess, r_hat = quantities[index]
        doubtful = ess < _MARGIN * LEAST_ESS or _MARGIN * (r_hat - 1) > MOST_R_HAT - 1
        if index in worst or (doubtful and not failed):
            ess, r_hat = exact(np.ascontiguousarray(draws), groups)
            failed |= ess < LEAST_ESS or r_hat > MOST_R_HAT
            yield label, ess, r_hat


def _screen_quantities(posterior: Posterior) -> tuple[list[_Quantity], tuple[str, ...]]:
    """Screen every quantity that is to be judged, and return them with the labels of the stuck inclusions."""
    layout = posterior.layout
    quantities, stuck = [], []

    def add(names: list[str], draws: np.ndarray, judged: Bool[np.ndarray, " quantities"]) -> None:
        if judged.any():
            ess, r_hat = screen(draws, posterior.settings.groups)
            for index in np.flatnonzero(judged & ~np.isnan(ess)):
                quantities.append(_Quantity(names[index], draws[..., index], ess[index], np.fmax(r_hat[index], 0)))

    labels = np.array([f"{variable} in {equation}" for equation, variable in terms(layout)], object)
    outcome_terms = layout.outcomes * len(layout.outcome_terms)
    for side, names in (("outcome", labels[:outcome_terms]), ("first_stage", labels[outcome_terms:])):
        coef = _flat(posterior.draws[f"{side}_coef"])
        included = _flat(posterior.draws[f"{side}_included"])
        probability = _flat(posterior.draws[f"{side}_probability"])
        share = included.view(np.uint8).sum(1, dtype=np.uint32).sum(0) / max(math.prod(posterior.shape), 1)
        moves = np.abs(share - 0.5) <= 0.5 - RARE
        add(list(names), coef, share >= RARE)
        add([f"inclusion of {name}" for name in names], included, moves)
        stuck += list(names[~moves & _visits_too_rarely(share, probability)])

    monitored = posterior.model.likelihood.monitored(posterior.draws)
    if posterior.model.error_prior.allows_exogeneity:
        endogeneity = posterior.draws["error_cov"][..., : layout.outcomes, layout.outcomes :]
        monitored["exogeneity"] = (endogeneity == 0).all(2).astype(np.float32)
    for label, values in monitored.items():
        if not values.size:  # as is the covariance of a lone probit
            continue
        values = _flat(values)
        thinned = values[:, :: max(values.shape[1] // 100, 1)]
        varies = (values != np.median(thinned, axis=(0, 1))).mean((0, 1)) >= RARE
        add([label] * len(varies), values, varies)
    return quantities, tuple(stuck)


def _frozen(posterior: Posterior) -> tuple[str, ...]:
    """Return the labels of included coefficients, and of parts of the likelihood, that should vary and do not."""
    draws, layout, likelihood = posterior.draws, posterior.layout, posterior.model.likelihood

    def is_frozen_coefficient(side: str) -> Bool[np.ndarray, " terms"]:
        included = _flat(draws[f"{side}_included"])
        return _is_constant(draws[f"{side}_coef"]) & included[:, 0].all(0) & included[:, -1].all(0)

    is_frozen = np.concatenate([is_frozen_coefficient("outcome"), is_frozen_coefficient("first_stage")])
    frozen = [f"{variable} in {equation}" for equation, variable in itertools.compress(terms(layout), is_frozen)]

    is_outcome = np.arange(len(layout.equations)) < layout.outcomes
    is_endogeneity = is_outcome[:, None] != is_outcome[None]
    is_free = is_endogeneity if likelihood.fixes_covariance else ~likelihood.shares_scale
    if posterior.model.error_prior.allows_exogeneity:  # chains start on both sides of that point mass
        is_free = is_free & (draws["error_cov"][0, 0] != 0)
    if _is_constant(draws["error_cov"][..., is_free]).any():
        frozen.append("the error covariance")
    frozen += [f"the {name.replace('_', ' ')}" for name in likelihood.recorded if _is_constant(draws[name]).any()]
    return tuple(frozen)


def _is_constant(draws: np.ndarray) -> Bool[np.ndarray, " quantities"]:
    """Tell whether each quantity keeps its first value throughout every chain."""
    draws = _flat(draws)
    constant = (draws[:, -1] == draws[:, 0]).all(0)  # which spares a pass over nearly all
    constant[constant] = (draws[..., constant] == draws[:, :1, constant]).all((0, 1))
    return constant


def _visits_too_rarely(
    share: Float[np.ndarray, " terms"], probability: Float[np.ndarray, "chains draws terms"]
) -> Bool[np.ndarray, " terms"]:
    """Tell whether each indicator took its rarer value far less often than its conditional probability called for."""
    chains, draws = probability.shape[:2]
    mean = probability[:, :: max(draws // 500, 1)].mean((0, 1), dtype=float)
    seen, expected = np.where(share < 0.5, [share, mean], [1 - share, 1 - mean])
    return (expected >= np.maximum(2 * RARE, _SHORTFALL * seen)) & (expected * chains * draws >= _LEAST_VISITS)


def _flat(draws: np.ndarray) -> np.ndarray:
    """Reshape draws to (chains, draws, quantities)."""
    return draws.reshape(*draws.shape[:2], int(np.prod(draws.shape[2:])))
