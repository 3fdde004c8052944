"""The attributes by which the maketables package reads a fit."""

from typing import Any

import pandas as pd

from ivbma_jax.analysis.kinds import kind_of
from ivbma_jax.output.equations import with_signs
from ivbma_jax.output.facts import strength_texts
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.prior_words import prior_in_words
from ivbma_jax.output.wording import capitalised
from ivbma_jax.run.posterior import Posterior


def coefficients(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the outcome equations' coefficients under maketables' column names.

    `p` is twice the posterior probability of the less probable side, zero included.
    """
    outcomes = posterior.layout.names.outcomes
    tables = [with_signs(posterior, name) for name in outcomes]
    if len(outcomes) > 1:
        tables = [table.add_suffix(f" ({name})", axis=0) for table, name in zip(tables, outcomes, strict=True)]
    table = pd.concat(tables).rename(columns={"mean": "b", "sd": "se", "q2.5": "ci95l", "q97.5": "ci95u"})
    less_probable_side = 1 - table[["P(>0)", "P(<0)"]].max(axis=1)
    table = table.assign(t=table["b"] / table["se"], p=(2 * less_probable_side).clip(upper=1))
    return table[["b", "se", "t", "p", "ci95l", "ci95u", "pip"]].rename_axis("Coefficient")


def statistics(posterior: Posterior) -> dict[str, Any]:
    """Return what maketables can show below the coefficients, by key."""
    return {
        "N": len(posterior.data.y),
        "strength": ", ".join(strength_texts(posterior).values()),
        "first_stage_f": float(kind_of(posterior).strength().f.min()),
        "se_type": presentation_of(posterior).errors_label(),
        "prior": prior_in_words(posterior, {}),
    }


def labels(posterior: Posterior) -> dict[str, str]:
    """Return the headings of those statistics that maketables does not know."""
    name = kind_of(posterior).strength_name
    return {"strength": capitalised(name), "first_stage_f": f"Least {name}", "prior": "Prior"}
