"""Every layer that a model can have."""

from ivbma_jax.likelihood.layers.clustered import Clustered
from ivbma_jax.likelihood.layers.fixed_effects import FixedEffects
from ivbma_jax.likelihood.layers.layer import DataLayer, ErrorModel
from ivbma_jax.likelihood.layers.mixture import MixtureErrors
from ivbma_jax.likelihood.layers.normal import NormalErrors
from ivbma_jax.likelihood.layers.student import StudentErrors
from ivbma_jax.likelihood.layers.summaries import Summaries
from ivbma_jax.likelihood.layers.weights import Weights

ERROR_MODELS: dict[str, type[ErrorModel]] = {kind.name: kind for kind in (MixtureErrors, NormalErrors, StudentErrors)}

# In the order in which a step applies them.
DATA_LAYERS: tuple[type[DataLayer], ...] = (Clustered, FixedEffects, Summaries, Weights)
