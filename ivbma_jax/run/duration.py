"""The advice, before a long run over many rows, that the normal approximation would be far quicker."""

from collections.abc import Iterator

import jax

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.likelihood.approximation.layer import obstacle
from ivbma_jax.model.model import Model
from ivbma_jax.run.settings import Settings

_LEAST_ROWS = 5000  # with fewer, a run is long because it was asked to be
_MINUTES = 3e9  # a probit's rows times iterations that take a processor about two minutes
_LINK_COST = 4  # of a count or a fraction, beside a probit


def quicker_fit(data: Dataset, model: Model, settings: Settings, draws: int) -> Iterator[str]:
    """Suggest `approximate=True` if drawing the latent values will take minutes, and that option covers the model."""
    likelihood, rows = model.likelihood, len(data.y)
    if not likelihood.imputed or rows < _LEAST_ROWS or obstacle(data, likelihood.responses, likelihood.errors):
        return
    iterations = settings.chains * settings.schedule.iterations(draws)
    cost = rows * iterations * (_LINK_COST if likelihood.responses[0].has_link else 1)
    if cost >= _MINUTES and jax.default_backend() == "cpu":
        yield (
            f"Each of {iterations:,} iterations reads all {rows:,} rows, which will take minutes of processor time. "
            f"approximate=True takes the estimates for {data.names.outcome!r} as normal, and then reads no row."
        )
