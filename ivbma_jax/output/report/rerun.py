"""What it takes to get a fit again: its provenance, a command and a Python snippet."""

import json
import os
import platform
import shlex
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ivbma_jax import __version__
from ivbma_jax.analysis.draws.outcomes import is_marginal, joint_posterior, outcome_names
from ivbma_jax.output.facts import latent_families
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import Settings

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic")
_PLACEHOLDER = "YOUR_DATA.csv"


def provenance(posterior: Posterior, source: str | os.PathLike | None) -> dict[str, str]:
    data, settings = posterior.data, posterior.settings.to_dict()
    versions = {"ivbma-jax": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    facts = {
        "Formula": data.formula,
        "Data file": source and Path(source).name,
        "Data fingerprint": f"{data.fingerprint()} (SHA-256, from fit.data.fingerprint())",
        "Prior": _arguments(settings.pop("prior")),
        "Settings": _arguments(settings | {"draws": posterior.shape[1]}),
        "Versions": ", ".join(f"{name} {number}" for name, number in versions.items()),
    }
    return {name: text for name, text in facts.items() if text}


def python_snippet(posterior: Posterior, source: str | os.PathLike | None, reading: Mapping[str, Any]) -> str:
    if is_marginal(posterior):
        return f"{python_snippet(joint_posterior(posterior), source, reading)}.outcome({outcome_names(posterior)[0]!r})"
    data, (preset, changes) = posterior.data, posterior.settings.prior.nearest_preset()
    options = _options(posterior)
    if data.formula is None:
        options.pop("cluster", None)
    lines, prior = ["import ivbma_jax as ivb", ""], f"ivb.Prior{'.paper' * (preset == 'paper')}"
    if data.formula is None:
        call = "ivb.fit_arrays"
        given = [
            "y, X, Z, W",
            f"intercept={data.intercept}",
            *["weights=weights"] * (data.weights is not None),
            *["exposure=exposure"] * (data.exposure is not None),
            *["cluster=cluster"] * bool(data.clustered),
        ]
    else:
        call, given = "ivb.fit", [repr(data.formula), "data"]
        file = repr(Path(source or _PLACEHOLDER).name)
        lines.append(f"data = ivb.read_table({', '.join(filter(None, [file, _arguments(reading)]))})")
        if data.associations:
            call = "ivb.fit_summary"
            given += ["correlation=correlation"] * (data.associations.correlation is not None)
        if data.encoding and data.encoding.context:
            given.append(f"context={{{', '.join(f'{name!r}: {name}' for name in data.encoding.context)}}}")
    given += [
        f"prior={prior}({_arguments(changes)})",
        *(f"{name}={value!r}" for name, value in options.items()),
    ]
    return "\n".join([*lines, f"fit = {call}(", *(f"    {argument}," for argument in given), ")"])


def command(posterior: Posterior, source: str | os.PathLike | None, reading: Mapping[str, Any]) -> str | None:
    """None for a fit that the command line cannot express."""
    data, (preset, changes) = posterior.data, posterior.settings.prior.nearest_preset()
    if data.formula is None or (data.encoding and data.encoding.context):
        return None
    action = "fit-summary" if data.associations else "fit"
    words = ["ivbma", action, Path(source or _PLACEHOLDER).name, data.formula, f"--prior={preset}"]
    if data.associations and data.associations.correlation is not None:
        words.append("--correlation=YOUR_CORRELATIONS.csv")
    words += [f"--set={field}={json.dumps(value)}" for field, value in changes.items()]
    for name, value in {**reading, **_options(posterior)}.items():
        if name == "average":
            words.append("--no-average")
        elif name == "robust":
            words.append("--robust")
        elif name == "se":
            words += [f"--se={response}={column}" for response, column in value.items()]
        elif name == "families":
            words += [f"--family={response}={family}" for response, family in value.items()]
        else:
            words.append(
                f"--{name.replace('_', '-')}={','.join(value) if name in ('absorb', 'cluster', 'leave_out') else value}"
            )
    return shlex.join([*words, "--out=results"])


def _options(posterior: Posterior) -> dict[str, Any]:
    """The options of `fit` that fix the run's length and seed, and any others that are not the defaults."""
    data, defaults = posterior.data, Settings().to_dict()
    families = {name: family.text for name, family in latent_families(posterior).items()}
    families |= {name: f"multinomial:{categories[0]}" for name, categories, _ in data.names.choices}
    options = posterior.settings.to_dict() | {
        "families": families or None,
        "absorb": list(data.absorbed) or None,
        "weights": data.encoding and data.encoding.weights,
        "leave_out": data.encoding and ([":".join(judges.factors) for judges in data.encoding.judges] or None),
        "exposure": data.encoding and data.encoding.exposure,
        "cluster": list(data.clustered) or None,
        "robust": (data.robust and not data.clustered) or None,
        "se": data.associations and dict(zip(posterior.layout.equations, data.associations.columns, strict=True)),
        "variants": data.associations and data.associations.variants,
        "draws": posterior.shape[1],
    }
    return {
        name: value
        for name, value in options.items()
        if name in ("chains", "warmup", "seed") or (name != "prior" and value != defaults.get(name))
    }


def _arguments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in values.items())
