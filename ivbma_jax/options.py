"""Every option, defined once.

The keywords that editors and type checkers see, their docstrings, the command's flags and the saved settings all
follow from these classes. Nothing heavy is imported, which keeps `--help` instant.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Annotated, Any, TypedDict, TypeVar, get_args

from ivbma_jax.errors import InputError

MOST_ITERATIONS = 2**31 - 2  # they are counted in 32 bits
_CHAINS = range(1, 100_001)

Function = TypeVar("Function", bound=Callable)


@dataclass(frozen=True)
class Option:
    """An option's default and meaning, and how the command line takes a value for it.

    Attributes:
        default: its value if it is not given.
        meaning: a phrase for the command's help.
        takes: a range of whole numbers, a tuple of choices, or a placeholder for text. "A,B" stands for a list and
            "A=B" for a mapping. With none, a truth value is a switch and anything else has no flag.
        flag: the flag's name, if it is not the option's.
        doc: what docstrings say, where `meaning` would be too terse. Its first sentence must hold for any default.
    """

    default: Any
    meaning: str
    takes: range | tuple[str, ...] | str | None = None
    flag: str | None = None
    doc: str | None = None


class FormulaOptions(TypedDict, total=False):
    """The options that say how to read a frame, which go to `data.formula.from_formula`."""

    absorb: Annotated[str | Sequence[str], Option((), "columns whose fixed effects are in every equation", "A,B")]
    weights: Annotated[str | None, Option(None, "a column of precision or, if robust, sampling weights", "COLUMN")]
    cluster: Annotated[
        str | Sequence[str] | None, Option(None, "one or two columns within whose levels errors are correlated", "A,B")
    ]
    robust: Annotated[bool, Option(False, "let the errors' variance differ from row to row")]
    exposure: Annotated[str | None, Option(None, "a column to which the mean of each count is proportional", "COLUMN")]
    leave_out: Annotated[
        str | Sequence[str], Option((), "categorical instruments to replace by their leave-out value", "A,B")
    ]
    panel: Annotated[
        Sequence[str] | None,
        Option(None, "the columns of the unit and the time, within which lags and differences are taken", "UNIT,TIME"),
    ]
    context: Annotated[Mapping[str, Any] | None, Option(None, "further names that the formula may use")]


class ArrayOptions(TypedDict, total=False):
    """The options that say how to read arrays, which go to `data.arrays.from_arrays`."""

    intercept: Annotated[bool, Option(True, "add a column of ones")]
    weights: Annotated[Any, Option(None, "an array of precision or, if robust, sampling weights")]
    cluster: Annotated[Any, Option(None, "each row's cluster, in one or two ways")]
    robust: Annotated[bool, Option(False, "let the errors' variance differ from row to row")]
    exposure: Annotated[Any, Option(None, "an array to which the mean of each count is proportional")]


class _Prior(TypedDict, total=False):
    prior: Annotated[
        Any,
        Option(
            "default",
            "a preset or, in Python, a Prior",
            ("default", "paper", "jeffreys", "dreze"),
            doc='a `Prior`, or a preset: "default", "paper" or, with `average=False`, "jeffreys" or "dreze"',
        ),
    ]


class _Average(TypedDict, total=False):
    average: Annotated[
        bool,
        Option(
            True,
            "average over models (the paper's IV keeps every variable in)",
            doc="average over models. False keeps every variable in, which the paper calls IV",
        ),
    ]


class _Likelihood(TypedDict, total=False):
    kernel: Annotated[
        str,
        Option(
            "scan",
            "mc3 is the paper's five steps",
            ("scan", "mc3"),
            doc='the sampler, which is "scan" or, for the five steps of the paper, "mc3"',
        ),
    ]
    families: Annotated[
        Mapping[str, Any] | None,
        Option(
            None,
            "by response: probit, tobit, censored:LOWER:UPPER, count, fraction, ordered or multinomial[:BASE]",
            "COLUMN=FAMILY",
            flag="family",
            doc="a mapping from each response that is not Gaussian to its family, which is a `Censored` or one of "
            '"probit", "tobit", "censored:LOWER:UPPER", "count", "fraction", "ordered" and "multinomial[:BASE]"',
        ),
    ]
    errors: Annotated[
        str,
        Option(
            "normal",
            "the errors' distribution",
            ("normal", "t", "mixture"),
            doc='the distribution of the errors, which is "normal", "t" or "mixture"',
        ),
    ]
    components: Annotated[int, Option(20, "the most normals in the mixture", range(2, 201))]
    approximate: Annotated[
        bool,
        Option(
            False,
            "take an outcome's family through its normal estimates, which is far quicker for many rows",
            doc="take an outcome's family through the normal approximation to its estimates, so that an iteration's "
            "cost does not depend on the rows. `cluster` and `robust` always do",
        ),
    ]


class ModelOptions(_Prior, _Average, _Likelihood):
    """The options that define the model, which go to `Model.from_dataset`."""


class ChainOptions(TypedDict, total=False):
    """How chains start, and where they run."""

    chains: Annotated[
        int | None,
        Option(
            None,
            "8, or up to 1,024 for one fit on an accelerator",
            _CHAINS,
            doc="the number of chains. By default 8, or up to 1,024 for one fit on an accelerator",
        ),
    ]
    warmup: Annotated[
        int | None,
        Option(
            None,
            "iterations discarded first: 500, or on an accelerator until mixed",
            range(MOST_ITERATIONS + 1),
            doc="the iterations to discard first. By default 500, or on an accelerator until the chains have mixed",
        ),
    ]
    thin: Annotated[int, Option(1, "keep one iteration in this many", range(1, MOST_ITERATIONS + 1))]
    seed: Annotated[int, Option(0, "the same seed gives the same draws", range(2**64 + 1))]
    dtype: Annotated[
        Any,
        Option(
            "float64",
            "float32 is for GPUs that are slow in doubles",
            ("float64", "float32"),
            doc='the precision, which is "float64" or, for GPUs that are slow in doubles, "float32"',
        ),
    ]
    batch: Annotated[int | None, Option(None, "chains per device and call: 1 on a CPU, all that fit on a GPU", _CHAINS)]
    starts: Annotated[int | None, Option(None, "starting points: one a chain, or 16 among 128 chains or more", _CHAINS)]


class SettingsOptions(ModelOptions, ChainOptions):
    """The fields of `Settings`, which are saved with a fit."""


class LengthOptions(TypedDict, total=False):
    """How long one fit runs."""

    draws: Annotated[
        int | None,
        Option(
            None,
            "kept per chain: 4,000, and more until 2,000 are effective",
            range(1, MOST_ITERATIONS + 1),
            doc="the draws to keep from each chain. By default 4,000 (400 if wide), and more until 2,000 are effective",
        ),
    ]
    target_ess: Annotated[
        float | None,
        Option(None, "go on until the slowest quantity has this many effective draws", range(1, MOST_ITERATIONS + 1)),
    ]
    max_draws: Annotated[
        int | None, Option(None, "the most per chain in reaching a target: 40,000", range(1, MOST_ITERATIONS + 1))
    ]
    checkpoint: Annotated[str | os.PathLike | None, Option(None, "save here as the run goes, and resume", "FILE")]
    progress: Annotated[bool, Option(True, "show a bar in terminals and notebooks")]


class FitOptions(FormulaOptions, SettingsOptions, LengthOptions):
    """The options of `fit`."""


class CheckOptions(FormulaOptions, ModelOptions):
    """The options of `ivbma check`."""


class FitArraysOptions(ArrayOptions, SettingsOptions, LengthOptions):
    """The options of `fit_arrays`."""


class SummaryOptions(_Prior, _Average, ChainOptions, LengthOptions):
    """The options of `fit_summary`."""


class StudyOptions(_Likelihood, ChainOptions):
    """The options of `simulation_study`."""


class SensitivityOptions(FormulaOptions, _Average, StudyOptions):
    """The options of `sensitivity`."""


def described(group: type) -> dict[str, Option]:
    """Return a group's options, by name."""
    return {name: get_args(hint)[1] for name, hint in group.__annotations__.items()}


def split(options: Mapping[str, Any], group: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """Divide some options into those that belong to a group, and the rest."""
    inside = {name: value for name, value in options.items() if name in group.__annotations__}
    return inside, {name: value for name, value in options.items() if name not in inside}


def spelled_out(**defaults: Any) -> Callable[[Function], Function]:
    """Make a decorator that shows `**options: Unpack[Group]` as keywords, in a function's signature and its `Args`.

    `defaults` names the options for which this function has another default than usual.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, options = signature.parameters.values()
        (group,) = get_args(options.annotation)
        entries = []
        for name, hint in group.__annotations__.items():
            annotation, option = get_args(hint)
            default = defaults.get(name, option.default)
            parameters.append(inspect.Parameter(name, options.KEYWORD_ONLY, default=default, annotation=annotation))
            text = option.doc or option.meaning
            if name in defaults:
                first_sentence = text.partition(". ")[0]
                text = f"{first_sentence}. By default {default}"
            entries.append(f"    {name}: {text}.")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = _with_arguments(inspect.getdoc(function) or "", entries)
        return function

    return decorate


def _with_arguments(docstring: str, entries: list[str]) -> str:
    """Add entries to the end of a docstring's `Args`, or give it that section if it has none."""
    paragraphs = docstring.split("\n\n")
    for position, paragraph in enumerate(paragraphs):
        if paragraph.startswith("Args:"):
            paragraphs[position] = "\n".join([paragraph, *entries])
            break
    else:
        paragraphs.append("\n".join(["Args:", *entries]))
    return "\n\n".join(paragraphs)


def whole_number(name: str, value: Any, least: int, most: int = MOST_ITERATIONS) -> int:
    """Return the value of the option `name` as an int, or raise an `InputError` unless it is one in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
