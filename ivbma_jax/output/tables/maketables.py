"""The attributes by which the maketables package reads a fit."""

from typing import Any

import pandas as pd

from ivbma_jax.analysis.diagnostics.instruments import f_name, instrument_strength
from ivbma_jax.output.equations import with_signs
from ivbma_jax.output.facts import clusters_text, prior_text, strength_texts
from ivbma_jax.run.posterior import Posterior


def coefficients(posterior: Posterior) -> pd.DataFrame:
    """The outcome equations. `p` is twice the posterior probability of the less probable side, zero included."""
    outcomes = posterior.layout.names.outcomes
    table = pd.concat(
        with_signs(posterior, name).add_suffix(f" ({name})" * (len(outcomes) > 1), 0) for name in outcomes
    )
    table = table.rename(columns={"mean": "b", "sd": "se", "q2.5": "ci95l", "q97.5": "ci95u"})
    table = table.assign(t=table["b"] / table["se"], p=(2 * (1 - table[["P(>0)", "P(<0)"]].max(axis=1))).clip(upper=1))
    return table[["b", "se", "t", "p", "ci95l", "ci95u", "pip"]].rename_axis("Coefficient")


def statistics(posterior: Posterior) -> dict[str, Any]:
    data = posterior.data
    plain = "published" if data.associations else "iid"
    return {
        "N": len(data.y),
        "strength": ", ".join(strength_texts(posterior).values()),
        "first_stage_f": float(instrument_strength(posterior).f.min()),
        "se_type": f"by: {clusters_text(data)}" if data.clustered else "robust" if data.robust else plain,
        "prior": prior_text(posterior),
    }


def labels(posterior: Posterior) -> dict[str, str]:
    name = f_name(posterior.data)
    return {"strength": name[0].upper() + name[1:], "first_stage_f": f"Least {name}", "prior": "Prior"}
