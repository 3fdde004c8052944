"""The warning that a few rows, or one cluster, decide an effect."""

from collections.abc import Iterator

import numpy as np

from ivbma_jax.analysis.classical.estimators import name_of_least_squares
from ivbma_jax.analysis.classical.influence import Influence, Rows, decisive_rows
from ivbma_jax.analysis.draws.observed import regressors, responses
from ivbma_jax.analysis.draws.outcomes import single_equation
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.posterior import Posterior

_EXTREME = 6  # standard deviations


def influential_rows(posterior: Posterior) -> Iterator[str]:
    """Warn of the first outcome, if there is one, on which a few rows decide an effect."""
    for name in posterior.layout.names.outcomes:
        single = single_equation(posterior, name)
        influence = decisive_rows(single.data)
        if influence is None or _is_discounted(single, influence):
            continue
        effect = repr(posterior.layout.names.of_interest[influence.effect])
        if posterior.layout.outcomes > 1:
            effect += f" on {name!r}"
        yield _warning(single.data, influence, effect)
        return


def _is_discounted(posterior: Posterior, influence: Influence) -> bool:
    """Tell whether the likelihood already gives the rows little weight, so that it agrees with 2SLS without them."""
    before, error_before = influence.with_rows
    after, error_after = influence.without_rows
    mean = observed_effects(posterior)["mean"].iloc[influence.effect]
    return abs(mean - after) < abs(before - after) / 2 and error_after < 2 * error_before


def _warning(data: Dataset, influence: Influence, effect: str) -> str:
    """Say which rows decide an effect, and what 2SLS gives with and without them."""
    positions = (influence.rows if data.index is None else data.index[influence.rows]).tolist()
    if influence.way:
        subject = f"One cluster of {influence.way!r} decides"
        where = f"the {len(positions):,} rows that begin at position {positions[0]}"
    elif len(positions) == 1:
        subject = "One row decides"
        where = f"the row at position {positions[0]}"
    else:
        subject = f"{len(positions)} rows decide"
        where = f"the rows at position {', '.join(map(str, positions))}"
    before, error_before = influence.with_rows
    after, error_after = influence.without_rows
    without = f"is {after:.3g} ({error_after:.2g})" if np.isfinite(after) else "does not exist"
    return (
        f"{subject} the effect of {effect}: without {where} (counting from 0), "
        f"{name_of_least_squares(data)} {without}, against "
        f"{before:.3g} ({error_before:.2g}) with all. {_most_extreme(data, influence.rows)}Check the data there, and "
        "report the fit both ways."
    )


def _most_extreme(data: Dataset, rows: Rows) -> str:
    """Name the value in these rows that lies farthest from its column's other values. It is empty if none is far."""
    candidates = []
    for name, values in (regressors(data) | responses(data)).items():
        others = np.delete(values, rows).astype(float)
        if others.std() > 0:
            value = values[rows][np.abs(values[rows] - others.mean()).argmax()]
            candidates.append((abs(value - others.mean()) / others.std(), name, value))
    distance, name, value = max(candidates, default=(0, "", 0))
    if distance > _EXTREME:
        return f"{name!r} is {value:.4g} there, {distance:,.0f} sd from its other values. "
    return ""
