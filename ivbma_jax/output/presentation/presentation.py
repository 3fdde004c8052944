"""The parts of the output that depend on the kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import pandas as pd

from ivbma_jax.run.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Call(NamedTuple):
    """How to hand the same kind of data to the package again.

    Attributes:
        function: the name of the function that fits them.
        subcommand: the `ivbma` subcommand that does, or None if the command line cannot express the fit.
        options: the function's keywords that describe the data. Each is a flag of the subcommand too.
        placeholder_arguments: arguments in Python that name objects which the user must supply.
        placeholder_flags: flags that name files which the user must supply.
    """

    function: str
    subcommand: str | None
    options: dict[str, Any]
    placeholder_arguments: list[str]
    placeholder_flags: list[str]


class Presentation(ABC):
    """The words, columns and plots for one posterior, where they depend on the kind of data.

    Get one from `presentation_of`.

    Attributes:
        rows_noun: what the data's rows are called.
        count_heading: the heading of their number, at the foot of a table.
        comparison_heading: the heading of the classical estimates in the diagnostics.
    """

    rows_noun: ClassVar[str]
    count_heading: ClassVar[str]
    comparison_heading: ClassVar[str]

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior

    @abstractmethod
    def errors_text(self) -> str:
        """Say what is assumed of the errors' dependence and variance."""

    @abstractmethod
    def errors_label(self) -> str:
        """Say the same in a word or two, for a regression table's row on the type of standard error."""

    @abstractmethod
    def likelihood_text(self) -> str:
        """Describe the likelihood. The text is empty for Gaussian responses with normal errors."""

    @abstractmethod
    def design_facts(self, labels: dict[str, str]) -> dict[str, str]:
        """Return, by heading, the rows at the foot of a table that say how the data were treated."""

    @abstractmethod
    def beside_effects(self, index: pd.Index) -> pd.DataFrame:
        """Return the columns that the printout shows beside one outcome's effects on its observed scale.

        `index` labels those effects. It needs a posterior of one outcome, which may be a multinomial.
        """

    @abstractmethod
    def report_plots(self, variable: str) -> dict[str, Callable[..., "Figure"]]:
        """Return, by title, the functions that draw the report's further plots of an endogenous variable.

        Each takes `labels`.
        """

    @abstractmethod
    def call(self) -> Call:
        """Say how to hand these data to the package again."""
