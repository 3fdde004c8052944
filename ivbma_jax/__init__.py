"""Instrumental-variable Bayesian model averaging in JAX.

Each name is imported when first used, so that `import ivbma_jax` and `ivbma --help` are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ivbma_jax import source  # noqa: F401  (it notes the files before any other is imported)
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError, SamplingError

if TYPE_CHECKING:
    from ivbma_jax.api import fit, fit_arrays, fit_sites, fit_stack, fit_summary, load
    from ivbma_jax.data.files import read_table
    from ivbma_jax.likelihood.families.censored import Censored
    from ivbma_jax.model.by_row import log_likelihood, residuals
    from ivbma_jax.model.density import log_density
    from ivbma_jax.model.model import Model
    from ivbma_jax.model.shift import shift_effects
    from ivbma_jax.model.state import Info, State
    from ivbma_jax.output.tables.comparison import compare
    from ivbma_jax.prior.prior import Prior
    from ivbma_jax.result import Fit
    from ivbma_jax.result.sites import PooledFit
    from ivbma_jax.run.mixing import mixing
    from ivbma_jax.sampler.step import init, step
    from ivbma_jax.studies.designs import Design, Replicate
    from ivbma_jax.studies.sensitivity import sensitivity
    from ivbma_jax.studies.simulation import simulation_study

__version__ = "0.3.0"
__all__ = [
    "Censored",
    "ConvergenceWarning",
    "DataWarning",
    "Design",
    "Fit",
    "Info",
    "InputError",
    "Model",
    "PooledFit",
    "Prior",
    "Replicate",
    "SamplingError",
    "State",
    "compare",
    "fit",
    "fit_arrays",
    "fit_sites",
    "fit_stack",
    "fit_summary",
    "init",
    "load",
    "log_density",
    "log_likelihood",
    "mixing",
    "read_table",
    "residuals",
    "sensitivity",
    "shift_effects",
    "simulation_study",
    "step",
]

_NAMES_BY_MODULE = {
    "api": ("fit", "fit_arrays", "fit_sites", "fit_stack", "fit_summary", "load"),
    "data.files": ("read_table",),
    "model.by_row": ("log_likelihood", "residuals"),
    "model.density": ("log_density",),
    "likelihood.families.censored": ("Censored",),
    "prior.prior": ("Prior",),
    "model.state": ("Info", "State"),
    "output.tables.comparison": ("compare",),
    "result": ("Fit",),
    "run.mixing": ("mixing",),
    "model.shift": ("shift_effects",),
    "result.sites": ("PooledFit",),
    "model.model": ("Model",),
    "sampler.step": ("init", "step"),
    "studies.designs": ("Design", "Replicate"),
    "studies.sensitivity": ("sensitivity",),
    "studies.simulation": ("simulation_study",),
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
