"""The analysis of a fit to summary statistics."""

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.associations import SUMMARY_ESTIMATORS, summary_estimates, variant_signal
from ivbma_jax.analysis.classical.rank import Signal
from ivbma_jax.analysis.diagnostics.instruments import Strength
from ivbma_jax.analysis.diagnostics.shape import read_modes
from ivbma_jax.analysis.diagnostics.variants import (
    diagnose_variants,
    read_heterogeneity,
    read_variant_strength,
    variant_f_name,
    variant_strength,
)
from ivbma_jax.analysis.kinds.kind import DataKind
from ivbma_jax.analysis.reading import Parts, Reading

_READERS = (read_variant_strength, read_modes, read_heterogeneity)


class SummaryStatistics(DataKind):
    """Published estimates with a row for each variant, as `fit_summary` takes them. They have one outcome."""

    estimators = SUMMARY_ESTIMATORS

    @property
    def strength_name(self) -> str:
        return variant_f_name(self.posterior.data)

    def strength(self) -> Strength:
        return variant_strength(self.posterior.data)

    def signal(self) -> Signal:
        return variant_signal(self.posterior.data)

    def classical_estimates(self, effect: int) -> dict[str, Float[np.ndarray, " 2"]]:
        return {name: figures[:, effect] for name, figures in summary_estimates(self.posterior.data).items()}

    def checks(self) -> list[Reading]:
        return [reading for read in _READERS for reading in read(self.posterior)]

    def hints(self) -> list[str]:
        return []

    def doubts(self) -> list[str]:
        return []

    def diagnose(self, two_stage_bma: bool) -> Parts:
        if two_stage_bma:
            self.posterior.data.require_rows("two_stage_bma")
        return diagnose_variants(self.posterior)
