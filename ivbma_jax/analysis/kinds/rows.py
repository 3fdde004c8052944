"""The analysis of a fit to individuals' rows."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.cautions.approximation import weights_as_precisions
from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.analysis.cautions.influential_rows import influential_rows
from ivbma_jax.analysis.cautions.standard_errors import understated_errors
from ivbma_jax.analysis.classical import ESTIMATORS
from ivbma_jax.analysis.classical.rank import Signal, first_stage_signal
from ivbma_jax.analysis.diagnostics.instruments import (
    Strength,
    f_name,
    instrument_strength,
    read_agreement,
    read_controls_as_instruments,
    read_strength,
    valid_instrument_model,
)
from ivbma_jax.analysis.diagnostics.second_opinion import read_second_opinion
from ivbma_jax.analysis.diagnostics.shape import read_modes, read_prior_share
from ivbma_jax.analysis.diagnostics.suitability import probit_hints
from ivbma_jax.analysis.draws.observed import responses
from ivbma_jax.analysis.kinds.kind import DataKind
from ivbma_jax.analysis.reading import Parts, Reading

_READERS = (
    read_second_opinion,
    read_strength,
    read_prior_share,
    read_modes,
    read_agreement,
    read_controls_as_instruments,
)


class IndividualRows(DataKind):
    """Data with a row for each observation, as `fit` and `fit_arrays` take them."""

    estimators = ESTIMATORS

    @property
    def strength_name(self) -> str:
        return f_name(self.posterior.data)

    def strength(self) -> Strength:
        return instrument_strength(self.posterior)

    def signal(self) -> Signal:
        return first_stage_signal(valid_instrument_model(self.posterior))

    def classical_estimates(self, effect: int) -> dict[str, Float[np.ndarray, " 2"]]:
        found = {name: estimator(self.posterior.data)[:, effect] for name, estimator in ESTIMATORS.items()}
        if np.allclose(found["LIML"], found["2SLS"], atol=0):  # as with no instrument to spare
            del found["LIML"], found["UJIVE"]
        return found

    def checks(self) -> list[Reading]:
        return [reading for read in _READERS for reading in read(self.posterior)]

    def hints(self) -> list[str]:
        posterior = self.posterior
        if not len(posterior.data.y):
            return []
        notes = posterior.model.likelihood.notes(responses(posterior.data).values(), posterior.layout)
        return [*notes, *weights_as_precisions(posterior), *probit_hints(posterior)]

    def doubts(self) -> list[str]:
        posterior = self.posterior
        if not len(posterior.data.y):
            return []
        return [
            *before_sampling(posterior.data, posterior.model),
            *understated_errors(posterior),
            *influential_rows(posterior),
        ]

    def diagnose(self, two_stage_bma: bool) -> Parts:
        from ivbma_jax.analysis.diagnostics.diagnose import diagnose_rows  # whose SciPy modules a printout can spare

        return diagnose_rows(self.posterior, two_stage_bma)
