"""The verdict on whether a fit's draws can be trusted."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from ivbma_jax.analysis.convergence.modes import Mode, describe, find_modes
from ivbma_jax.analysis.convergence.ranks import exact, screen
from ivbma_jax.analysis.reading import listing
from ivbma_jax.analysis.separation import separations
from ivbma_jax.run.mixing import LEAST_ESS, MOST_R_HAT, RARE
from ivbma_jax.run.posterior import Posterior, terms

_KINDS = ("coef", "included", "probability")
# The exact figures are computed for this many of the screen's worst, by each of the two measures, and then for any
# that it puts within this factor of a limit.
_WORST, _MARGIN = 2, 2
# An indicator is stuck if its conditional probability called for this many visits to its other value, and five
# times as many as it made.
_LEAST_VISITS, _SHORTFALL = 50, 5
_HOPELESS_ESS = 100


@dataclass(frozen=True)
class Convergence:
    """The worst bulk or tail effective sample size and rank-normalised R-hat, and the quantities that have them.

    Attributes:
        modes: where the chains sit, if that is in different modes.
        stuck: the inclusions that hardly moved, although their conditional probabilities say that they should.
        frozen: the continuous quantities that have one value in every draw, although the model leaves them free.
        nested: whether the chains share starts, so that `r_hat` is the nested R-hat.
        separated: whether the figures are far off, and a regressor separates a response.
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

    @property
    def converged(self) -> bool:
        return self.ess >= LEAST_ESS and self.r_hat <= MOST_R_HAT and not (self.modes or self.stuck or self.frozen)

    def __str__(self) -> str:
        if self.ess == 0:
            return "NOT converged: there are too few draws to tell. Raise draws, or call fit.extend(draws)."
        if self.frozen:
            return (
                f"NOT converged: {listing(self.frozen)} never moved, so the draws say nothing of the posterior. More "
                "draws will not help. Use kernel='scan' and dtype='float64' if you did not, or drop an option."
            )
        if self.modes:
            return (
                f"NOT converged: the chains sit in {len(self.modes)} different modes, whose weights the draws do not "
                f"give, so the summary mixes them arbitrarily. {describe(self.modes)} Use kernel='scan' if you did "
                "not; otherwise report the modes apart, or choose between them in the prior."
            )
        if self.stuck:
            others = f" and of {len(self.stuck) - 1} more" * (len(self.stuck) > 1)
            return (
                f"NOT converged: the inclusion of {self.stuck[0]}{others} is stuck, although its conditional "
                "probability says that it should move. Use kernel='scan' if you did not, or raise thin."
            )
        figures = (
            f"least effective sample size {self.ess:,.0f} ({self.slowest}), "
            f"greatest {'nested ' * self.nested}R-hat {self.r_hat:.3f}"
        )
        if self.converged:
            return f"Converged: {figures}."
        remedy = "Raise draws or thin, or pass target_ess= with a higher max_draws; fit.extend(draws) keeps this work."
        if self.nested and self.r_hat > MOST_R_HAT:
            remedy = "The chains seem to remember where they started. Raise warmup or, if it is long, draws or chains."
        if self.separated:
            remedy = "A response is separated, so more draws will hardly help. fit.notes gives the remedy."
        return f"NOT converged: {figures} ({self.least_settled}); the limits are {LEAST_ESS} and {MOST_R_HAT}. {remedy}"


class _Quantity(NamedTuple):
    """Something to judge, with the screen's figures."""

    label: str
    draws: Real[np.ndarray, "chains draws"]
    ess: float
    r_hat: float


def assess(posterior: Posterior) -> Convergence:
    """Judge every coefficient and inclusion that is not rare, and what the likelihood asks to have monitored."""
    if "convergence" not in posterior.computed:
        posterior.computed["convergence"] = _assess(posterior)
    return posterior.computed["convergence"]


def _assess(posterior: Posterior) -> Convergence:
    groups, (quantities, stuck) = posterior.settings.groups, _quantities(posterior)
    if not quantities:
        return Convergence(0.0, "", np.inf, "")
    labels, ess, r_hat = zip(*_exact_figures(quantities, groups), strict=True)
    slowest, worst = int(np.nanargmin(ess)), int(np.nanargmax(r_hat))
    verdict = functools.partial(Convergence, r_hat=r_hat[worst], least_settled=labels[worst], nested=bool(groups))
    # Short chains may each keep one value of an inclusion, and still be right together.
    modes = find_modes(posterior, by_inclusion=not groups) if groups or r_hat[worst] > MOST_R_HAT else ()
    if stuck:  # which is worth one draw, however many were kept
        return verdict(1.0, f"inclusion of {stuck[0]}", modes=modes, stuck=stuck)
    if not modes and (frozen := _frozen(posterior)):
        return verdict(1.0, frozen[0], frozen=frozen)
    found = verdict(ess[slowest], labels[slowest], modes=modes)
    return replace(found, separated=found.ess < _HOPELESS_ESS and any(separations(posterior.data, posterior.model)))


def _exact_figures(quantities: list[_Quantity], groups: int | None) -> Iterator[tuple[str, float, float]]:
    """For the screen's worst, and for every other that could fail until one does."""
    by_ess = sorted(range(len(quantities)), key=lambda index: quantities[index].ess)
    by_r_hat = sorted(range(len(quantities)), key=lambda index: -quantities[index].r_hat)
    worst, failed = {*by_ess[:_WORST], *by_r_hat[:_WORST]}, False
    for index in dict.fromkeys([*sorted(worst), *by_r_hat]):
        label, draws, ess, r_hat = quantities[index]
        doubtful = ess < _MARGIN * LEAST_ESS or _MARGIN * (r_hat - 1) > MOST_R_HAT - 1
        if index in worst or (doubtful and not failed):
            ess, r_hat = exact(np.ascontiguousarray(draws), groups)
            failed |= ess < LEAST_ESS or r_hat > MOST_R_HAT
            yield label, ess, r_hat


def _quantities(posterior: Posterior) -> tuple[list[_Quantity], tuple[str, ...]]:
    """All that is to be judged, screened, and the labels of the stuck inclusions."""
    quantities, stuck = [], []
    labels = np.array([f"{variable} in {equation}" for equation, variable in terms(posterior.layout)], object)

    def add(names: list[str], draws: np.ndarray, judged: Bool[np.ndarray, " quantities"]) -> None:
        if judged.any():
            ess, r_hat = screen(draws, posterior.settings.groups)
            for index in np.flatnonzero(judged & ~np.isnan(ess)):
                quantities.append(_Quantity(names[index], draws[..., index], ess[index], np.fmax(r_hat[index], 0)))

    first = posterior.layout.outcomes * len(posterior.layout.outcome_terms)
    for side, names in (("outcome", labels[:first]), ("first_stage", labels[first:])):
        coef, included, probability = (_flat(posterior.draws[f"{side}_{kind}"]) for kind in _KINDS)
        share = included.view(np.uint8).sum(1, dtype=np.uint32).sum(0) / max(math.prod(posterior.shape), 1)
        moves = np.abs(share - 0.5) <= 0.5 - RARE
        add(list(names), coef, share >= RARE)
        add([f"inclusion of {name}" for name in names], included, moves)
        stuck += list(names[~moves & _lags(share, probability)])
    monitored, m = posterior.model.likelihood.monitored(posterior.draws), posterior.layout.outcomes
    if posterior.model.error_prior.exogeneity_log_odds is not None:
        monitored["exogeneity"] = (posterior.draws["error_cov"][..., :m, m:] == 0).all((2, 3)).astype(np.float32)
    for label, values in monitored.items():
        values = _flat(values)
        varies = (values != np.median(values[:, :: max(values.shape[1] // 100, 1)], axis=(0, 1))).mean((0, 1)) >= RARE
        add([label] * len(varies), values, varies)
    return quantities, tuple(stuck)


def _frozen(posterior: Posterior) -> tuple[str, ...]:
    """The labels of included coefficients, and of parts of the likelihood, that should vary and do not."""
    draws, layout, likelihood = posterior.draws, posterior.layout, posterior.model.likelihood

    def is_constant(values: np.ndarray) -> Bool[np.ndarray, " quantities"]:
        values = _flat(values)
        suspect = (values[:, -1] == values[:, 0]).all(0)  # which spares a pass over nearly all
        suspect[suspect] = (values[..., suspect] == values[:, :1, suspect]).all((0, 1))
        return suspect

    def is_held(side: str) -> Bool[np.ndarray, " terms"]:
        held = is_constant(draws[f"{side}_coef"]) & _flat(draws[f"{side}_included"])[:, 0].all(0)
        return held & _flat(draws[f"{side}_included"])[:, -1].all(0)

    held = np.concatenate([is_held("outcome"), is_held("first_stage")])
    frozen = [f"{variable} in {equation}" for equation, variable in itertools.compress(terms(layout), held)]
    is_outcome = np.arange(len(layout.equations)) < layout.outcomes
    is_endogeneity = is_outcome[:, None] != is_outcome[None]
    is_free = is_endogeneity if likelihood.fixes_covariance else ~likelihood.shares_scale
    if posterior.model.error_prior.exogeneity_log_odds is not None:  # chains start on both sides of that point mass
        is_free = is_free & (draws["error_cov"][0, 0] != 0)
    frozen += ["the error covariance"] * bool(is_constant(draws["error_cov"][..., is_free]).any())
    frozen += [f"the {name.replace('_', ' ')}" for name in likelihood.recorded if is_constant(draws[name]).any()]
    return tuple(frozen)


def _lags(
    share: Float[np.ndarray, " terms"], probability: Float[np.ndarray, "chains draws terms"]
) -> Bool[np.ndarray, " terms"]:
    """Whether each indicator took its rarer value far less often than its conditional probability called for."""
    chains, draws = probability.shape[:2]
    mean = probability[:, :: max(draws // 500, 1)].mean((0, 1), dtype=float)
    seen, expected = np.where(share < 0.5, [share, mean], [1 - share, 1 - mean])
    return (expected >= np.maximum(2 * RARE, _SHORTFALL * seen)) & (expected * chains * draws >= _LEAST_VISITS)


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(*draws.shape[:2], int(np.prod(draws.shape[2:])))
