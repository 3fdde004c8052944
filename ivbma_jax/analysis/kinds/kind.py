"""The parts of the analysis that depend on the kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ivbma_jax.analysis.classical.estimators import Estimates
from ivbma_jax.analysis.classical.rank import Signal
from ivbma_jax.analysis.diagnostics.instruments import Strength
from ivbma_jax.analysis.reading import Parts, Reading
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.posterior import Posterior


class DataKind(ABC):
    """The analysis of one posterior, where it depends on the kind of data. Get one from `kind_of`.

    Attributes:
        estimators: the classical estimators of the effects, by name. Each takes data with one outcome.
    """

    estimators: ClassVar[Mapping[str, Callable[[Dataset], Estimates]]]

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior

    @property
    @abstractmethod
    def strength_name(self) -> str:
        """What the statistic in `strength` is called, such as "first-stage F"."""

    @abstractmethod
    def strength(self) -> Strength:
        """Measure how strongly the instruments move each endogenous variable."""

    @abstractmethod
    def signal(self) -> Signal:
        """Measure what the posterior of the first stages' rank needs. It needs a single outcome equation."""

    @abstractmethod
    def classical_estimates(self, effect: int) -> dict[str, Float[np.ndarray, " 2"]]:
        """Compute, by name, the classical estimates to plot beside an effect, each with its standard error.

        `effect` is the endogenous variable's position. It needs a single outcome equation.
        """

    @abstractmethod
    def checks(self) -> list[Reading]:
        """Run the cheap checks that every printout shows. It needs a single outcome equation."""

    @abstractmethod
    def hints(self) -> list[str]:
        """List what the user may not expect of these data, although it casts no doubt on the answer."""

    @abstractmethod
    def doubts(self) -> list[str]:
        """List what in these data casts doubt on the answer, to be raised as soon as a fit ends."""

    @abstractmethod
    def diagnose(self, two_stage_bma: bool) -> Parts:
        """Compute the figures and the readings of each part of `Diagnostics`, with 2SBMA if it is asked for."""
