"""How often the 95% intervals from summary statistics cover the true effect, and how wide they are.

    python scripts/summary_coverage.py [REPLICATES [DESIGN ...]]

Every design has 79 independent variants. Those with one exposure have an effect of 0.2 and a mean F near 75. Those with
two ask about an exposure without any effect, whose true associations correlate by 0.9 with the other's.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.associations import summary_estimates

VARIANTS = 79
RUN = {"chains": 2, "warmup": 200, "draws": 400, "thin": 2, "progress": False}
OVERLAP = np.array([[1, 0.0, 0.6], [0.0, 1, 0.5], [0.6, 0.5, 1]])  # of the errors for y, the other exposure and x


class Design(NamedTuple):
    formula: str
    simulate: Callable[[np.random.Generator], pd.DataFrame]
    truth: float
    fits: dict[str, dict[str, Any]]


def one_exposure(direct_effects: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> pd.DataFrame:
    """The direct effects are in standard errors. Each variant counts an allele at random."""
    true = 0.016 + np.random.default_rng(0).exponential(0.01, VARIANTS)
    x, y = rng.normal(true, 0.0033), rng.normal(0.2 * true + 0.011 * direct_effects(rng), 0.011)
    alleles = rng.choice([-1, 1], VARIANTS)
    return pd.DataFrame({"x": x * alleles, "y": y * alleles, "se_x": 0.0033, "se_y": 0.011})


def two_exposures(error_correlation: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    true = 0.054 * rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], VARIANTS)
    errors = 0.01 * rng.multivariate_normal([0, 0, 0], error_correlation, VARIANTS)
    table = pd.DataFrame(np.column_stack([0.5 * true[:, 0], true]) + errors, columns=["y", "other", "x"])
    return table.assign(se_y=0.01, se_other=0.01, se_x=0.01)


def with_direct_effects(draw: Callable[[np.random.Generator], Any]) -> Design:
    priors = {
        "default": ivb.Prior(),
        "doubtful": ivb.Prior(doubtful_instruments=True),
        "doubtful, not learnt": ivb.Prior(doubtful_instruments=True, learn_direct_effects=False),
    }
    fits = {name: {"prior": prior} for name, prior in priors.items()}
    return Design("y ~ x", functools.partial(one_exposure, draw), 0.2, fits)


def on_some(low: float, high: float) -> Design:
    return with_direct_effects(lambda rng: rng.uniform(low, high, VARIANTS) * (rng.random(VARIANTS) < 0.3))


DESIGNS = {
    "valid": with_direct_effects(lambda rng: 0),
    "balanced": with_direct_effects(lambda rng: rng.normal(0, 1.4, VARIANTS)),
    "small-positive": on_some(1, 3),
    "small-negative": on_some(-3, -1),
    "large-positive": on_some(4, 7),
    "second-exposure": Design(
        "y ~ other + x",
        functools.partial(two_exposures, np.eye(3)),
        0,
        {"default": {}, "exact exposures": {"se": {"y": "se_y", "other": None, "x": None}}},
    ),
    "overlap": Design(
        "y ~ other + x",
        functools.partial(two_exposures, OVERLAP),
        0,
        {"default": {}, "error_correlation": {"error_correlation": OVERLAP}},
    ),
}


def intervals(design: Design, seed: int) -> dict[str, tuple[float, float]]:
    table, found = design.simulate(np.random.default_rng(seed)), {}
    se = {name.removeprefix("se_"): name for name in table if name.startswith("se_")}
    for name, options in design.fits.items():
        fit = ivb.fit_summary(design.formula, table, **{"se": se} | options | RUN)
        found[name] = tuple(np.quantile(fit.pooled("outcome_coef")[:, fit.data.x.shape[1] - 1], [0.025, 0.975]))
    for name, figures in summary_estimates(fit.data).items():
        estimate, error = figures[:, -1]
        found[name] = (estimate - 1.96 * error, estimate + 1.96 * error)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # the runs are short, and only the effect's interval is read
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for title in sys.argv[2:] or DESIGNS:
        replicates, cells = [intervals(DESIGNS[title], seed) for seed in range(count)], []
        for method in replicates[0]:
            low, high = np.array([each[method] for each in replicates]).T
            covered = (low < DESIGNS[title].truth) & (DESIGNS[title].truth < high)
            cells.append(f"{method} {covered.mean():.2f} / {np.median(high - low):.2f}")
        print(f"{title}: {'; '.join(cells)}", flush=True)
    print(f"Coverage / median width. Each coverage has a standard error of at most {0.5 / count**0.5:.3f}.")
