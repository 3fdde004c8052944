"""The posterior over models: the most probable, the median, their size, and which variables go together."""

import warnings
from itertools import compress

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ivbma_jax.analysis.draws.selection import choose_equation, draws_of, terms_of
from ivbma_jax.errors import DataWarning
from ivbma_jax.prior.models.identification import match
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.prior_draws.prior_draws import prior_draws
from ivbma_jax.run.settings import whole_number

_RARE = 0.01  # a variable that is in, or out, less often than this gives no usable odds ratio
_match = jax.jit(match)


def ranked_models(
    posterior: Posterior, equation: str, most: int
) -> tuple[Bool[np.ndarray, "models terms"], Int[np.ndarray, "chains draws"]]:
    """Return an equation's `most` visited models, and the rank of each draw's model among all that were visited."""
    included = draws_of(posterior.draws, posterior.layout, equation, "included")
    pooled = included.reshape(-1, included.shape[-1])
    # Each model's bits become one value, which is much faster to sort than a row.
    packed = np.ascontiguousarray(np.packbits(pooled, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse, visits = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(-visits, kind="stable")
    masks = pooled[first[order[: whole_number("most", most, 1)]]]
    return masks, np.argsort(order)[inverse].reshape(posterior.shape)


def top_models(posterior: Posterior, equation: str | None, most: int) -> pd.DataFrame:
    """Tabulate an equation's `most` probable models, with their probabilities and variables."""
    equation = choose_equation(posterior.layout, equation)
    masks, ranks = ranked_models(posterior, equation, most)
    visits = [mixing(ranks == rank) for rank in range(len(masks))]
    columns = {
        "probability": [figures.mean.item() for figures in visits],
        "mcse": [figures.mcse.item() for figures in visits],
        "size": masks.sum(1),
        "variables": [tuple(compress(terms_of(posterior.layout, equation), mask)) for mask in masks],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(masks) + 1, name="rank"))


def median_model(posterior: Posterior) -> dict[str, tuple[str, ...]]:
    """List the variables of each equation whose inclusion probability is above one half.

    It warns if that model is not identified.
    """
    layout = posterior.layout
    model = {}
    for equation in layout.equations:
        probability = draws_of(posterior.draws, layout, equation, "probability").mean((0, 1), dtype=float)
        model[equation] = tuple(compress(terms_of(layout, equation), probability > 0.5))
    masks = np.array([np.isin(layout.columns, kept) for kept in model.values()])
    if not all(is_matched(masks[layout.outcomes :] & ~outcome) for outcome in posterior.model.space.regressors(masks)):
        warnings.warn(
            "The median-probability model is not identified: it leaves an endogenous variable without an "
            "instrument of its own. Use the average over models.",
            DataWarning,
            stacklevel=3,
        )
    return model


def is_matched(edges: Bool[np.ndarray, "stages columns"]) -> bool:
    """Tell whether the first stages can each be given a different one of their columns."""
    return bool(_match(edges)[0])


def model_size(posterior: Posterior) -> pd.DataFrame:
    """Summarise the prior and posterior number of columns in each equation."""
    layout = posterior.layout
    rows = []
    for equation in layout.equations:
        prior = draws_of(prior_draws(posterior), layout, equation, "included").sum(-1)
        sizes = draws_of(posterior.draws, layout, equation, "included").sum(-1)
        interval = np.quantile(sizes, (0.025, 0.975), method="inverted_cdf")
        rows.append((len(terms_of(layout, equation)), prior.mean(), prior.std(), sizes.mean(), sizes.std(), *interval))
    columns = ["columns", "prior_mean", "prior_sd", "mean", "sd", "q2.5", "q97.5"]
    return pd.DataFrame(rows, index=pd.Index(layout.equations, name="equation"), columns=columns)


def jointness(posterior: Posterior, equation: str | None) -> pd.DataFrame:
    """Tabulate how often each pair of an equation's uncertain variables is included together."""
    layout = posterior.layout
    equation = choose_equation(layout, equation)
    included = draws_of(posterior.draws, layout, equation, "included")
    uncertain = np.abs(included.mean((0, 1)) - 0.5) <= 0.5 - _RARE
    names = np.array(terms_of(layout, equation))[uncertain]
    total = np.prod(posterior.shape)
    together = np.zeros((len(names), len(names)))
    for chain in included[..., uncertain]:
        together += chain.T.astype(float) @ chain
    first, second = np.triu_indices(len(names), 1)
    both = together[first, second]
    only_first, only_second = together[first, first] - both, together[second, second] - both
    either = both + only_first + only_second
    # Half a draw in each cell keeps the odds ratio finite for pairs that are never seen apart, or together.
    odds_ratio = (both + 0.5) * (total - either + 0.5) / ((only_first + 0.5) * (only_second + 0.5))
    table = pd.DataFrame(
        {"both": both / total, "ley_steel": both / either, "doppelhofer_weeks": np.log(odds_ratio)},
        index=pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"]),
    )
    return table.sort_values("doppelhofer_weeks", ascending=False, kind="stable")
