"""The prior as a paper's reader needs it: in words, where the printout gives the arguments."""

from collections.abc import Mapping
from typing import Any

from ivbma_jax.prior.diffuse import TITLES
from ivbma_jax.run.posterior import Posterior

_SUBJECTS = {  # the other fields' names read well as they are
    "g_prior": "g-prior",
    "error_df": "inverse Wishart degrees of freedom",
    "endogeneity_df": "degrees of freedom for endogeneity",
    "exogeneity": "probability of exogeneity",
    "always": "always included",
    "inclusion": "inclusion probability",
    "equation_inclusion": "inclusion probability by equation",
    "variable_inclusion": "inclusion probability by variable",
    "theory_inclusion": "inclusion probability by theory",
    "max_size": "largest size",
    "standardize": "standardisation",
    "select_intercept": "selection of the intercept",
    "select_endogenous": "selection of the endogenous variables",
    "learn_instruments": "learning of the instruments' scale and share",
    "learn_direct_effects": "learning of the direct effects' mean, scale and share",
    "keep_needed_controls": "rule that keeps needed controls",
}
_WHEN_NONE = {"intercept_scale": "flat intercept", "endogeneity_df": "normal prior on endogeneity"}


def prior_in_words(posterior: Posterior, labels: Mapping[str, str]) -> str:
    """Name the nearest preset and say how the prior differs from it, as in "default; always included: Experience"."""
    preset, changes = posterior.settings.prior.nearest_preset()
    phrases = [TITLES.get(preset, preset)]
    for field, value in changes.items():
        subject = _SUBJECTS.get(field, field.replace("_", " "))
        if value is None:
            phrases.append(_WHEN_NONE.get(field, f"default {subject}"))
        elif value == "each":
            phrases.append("each variable may be exogenous")
        elif isinstance(value, bool):
            phrases.append(subject if value else f"no {subject}")
        else:
            phrases.append(f"{subject}: {_written(value, labels)}")
    return "; ".join(phrases if posterior.settings.average else [*phrases, "no model averaging"])


def _written(value: Any, labels: Mapping[str, str]) -> str:
    """Write a number, a name, or a list or a mapping of those."""
    if isinstance(value, Mapping):
        return ", ".join(f"{labels.get(name, name)} ({_written(item, labels)})" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(_written(item, labels) for item in value)
    return f"{value:g}" if isinstance(value, float) else labels.get(value, str(value))
