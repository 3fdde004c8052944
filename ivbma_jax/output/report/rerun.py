"""What it takes to get a fit again: its provenance, a command and a Python snippet."""

import json
import os
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ivbma_jax import __version__
from ivbma_jax.analysis.draws.outcomes import is_marginal, joint_posterior, outcome_names
from ivbma_jax.output.presentation import presentation_of
from ivbma_jax.output.report.shells import by_shell
from ivbma_jax.output.wording import latent_families
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.settings import Settings

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic")
_PLACEHOLDER = "YOUR_DATA.csv"


def provenance(posterior: Posterior, source: str | os.PathLike | None) -> dict[str, str]:
    """List what produced a fit, by heading: its formula, data, prior and settings, and the libraries' versions."""
    data = posterior.data
    settings = posterior.settings.to_dict()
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
    """Write Python that gives the fit again, from the file `source` and the options of `read_table` in `reading`."""
    if is_marginal(posterior):
        return f"{python_snippet(joint_posterior(posterior), source, reading)}.outcome({outcome_names(posterior)[0]!r})"
    call = presentation_of(posterior).call()
    lines = ["import ivbma_jax as ivb", ""]
    arguments = []
    if posterior.data.formula is not None:
        file = repr(Path(source or _PLACEHOLDER).name)
        to_read = f"{file}, {_arguments(reading)}" if reading else file
        lines.append(f"data = ivb.read_table({to_read})")
        arguments += [repr(posterior.data.formula), "data"]
    arguments += call.placeholder_arguments
    preset, changes = posterior.settings.prior.nearest_preset()
    constructor = "ivb.Prior.paper" if preset == "paper" else "ivb.Prior"
    if diffuse := posterior.settings.prior.diffuse:
        changes = {"diffuse": diffuse}
    arguments.append(f"prior={constructor}({_arguments(changes)})")
    arguments += [f"{name}={value!r}" for name, value in _options(posterior, call.options).items()]
    return "\n".join([*lines, f"fit = ivb.{call.function}(", *(f"    {argument}," for argument in arguments), ")"])


def commands(posterior: Posterior, source: str | os.PathLike | None, reading: Mapping[str, Any]) -> dict[str, str]:
    """Write, for each shell, the command that gives the fit again. There is none if no command can express it."""
    call = presentation_of(posterior).call()
    if call.subcommand is None or posterior.data.formula is None:
        return {}
    preset, changes = posterior.settings.prior.nearest_preset()
    words = ["ivbma", call.subcommand, Path(source or _PLACEHOLDER).name, posterior.data.formula, f"--prior={preset}"]
    words += call.placeholder_flags
    words += [f"--set={field}={json.dumps(value)}" for field, value in changes.items()]
    for name, value in {**reading, **_options(posterior, call.options)}.items():
        words += _flags(name, value)
    return by_shell([*words, "--out=results"])


def _flags(name: str, value: Any) -> list[str]:
    """Spell an option that is not at its default as flags."""
    if name == "average":
        return ["--no-average"]
    if value is True:
        return [f"--{name.replace('_', '-')}"]
    if isinstance(value, Mapping):
        flag = "family" if name == "families" else name
        return [f"--{flag}={response}={setting}" for response, setting in value.items()]
    if isinstance(value, list):
        value = ",".join(value)
    return [f"--{name.replace('_', '-')}={value}"]


def _options(posterior: Posterior, of_data: Mapping[str, Any]) -> dict[str, Any]:
    """Gather the settings that fix the run or are not the defaults, the options of the data, and the draws."""
    families = {name: family.text for name, family in latent_families(posterior).items()}
    families |= {name: f"multinomial:{categories[0]}" for name, categories, _ in posterior.data.names.choices}
    settings = posterior.settings.to_dict() | {"families": families or None}
    del settings["prior"]
    defaults = Settings().to_dict()
    stated = {
        name: value
        for name, value in settings.items()
        if name in ("chains", "warmup", "seed") or value != defaults.get(name)
    }
    return {**stated, **of_data, "draws": posterior.shape[1]}


def _arguments(values: Mapping[str, Any]) -> str:
    """Write a mapping as keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in values.items())
