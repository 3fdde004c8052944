"""The `ivbma` command. Heavy libraries load only after the arguments are understood."""

import argparse
import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ivbma_jax import __version__
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
from ivbma_jax.flag_values import AT_LAST_EQUALS, read_correlations, read_field, read_pairs, read_standard_errors
from ivbma_jax.options import (
    ChainOptions,
    CheckOptions,
    FitOptions,
    FormulaOptions,
    LengthOptions,
    ModelOptions,
    Option,
    SummaryOptions,
    described,
    split,
)

DEMO_FORMULA = (
    "lwage ~ exper + expersq + black + smsa + south + smsa66 + momdad14 + sinmom14 + [educ ~ nearc2 + nearc4]"
)
_READING = ("sheet", "encoding", "delimiter", "decimal", "missing")  # the options of `read_table`


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are `InputError`s, so that they are reported like any other."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def run() -> NoReturn:
    """Run the command as a process, and exit with its status.

    Importing JAX makes so many objects that collecting them would be felt, so the garbage collector is held back.
    """
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit status.

    The status is 0 for success, 1 for a closed pipe, 2 for an error that has been reported, and 130 for an interrupt.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser().parse_args(argv)
        if arguments.out is not None:
            arguments.out.mkdir(parents=True, exist_ok=True)  # before the work, so that a bad path loses none
        with warnings.catch_warnings():
            for category in (DataWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: print(f"ivbma: warning: {message}", file=sys.stderr)
            arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, SamplingError, OSError) as error:
        print(f"ivbma: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ivbma: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the command and its subcommands."""
    parser = _Parser(prog="ivbma", description="Instrumental-variable Bayesian model averaging.")
    parser.add_argument("--version", action="version", version=f"ivbma-jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = commands.add_parser("fit", help="fit a formula to a data file")
    check = commands.add_parser(
        "check", help="print a formula's roles, notes and classical estimates, without sampling"
    )
    for command in (fit, check):
        command.add_argument("file", help="CSV, TSV, Excel, Stata, SPSS, Parquet or R")
        command.add_argument("formula", help="such as 'y ~ w1 + w2 + [x ~ z1 + z2]', or 'y + v ~ ...' for two outcomes")
    check.set_defaults(run=_check, out=None)
    _add_options(check, CheckOptions)
    pooling = fit.add_argument_group("pooling over sites")
    pooling.add_argument("--by", metavar="COLUMN", help="give each site its own model, and pool their effects")
    pooling.add_argument("--sd-scale", type=float, metavar="X", help="the scale of the prior on the sd between sites")
    summary = commands.add_parser("fit-summary", help="fit published estimates, as in Mendelian randomisation")
    summary.add_argument("file", help="with a row for each variant")
    summary.add_argument("formula", help="such as 'outcome ~ exposure'")
    summary.add_argument(
        "--se",
        action="append",
        metavar="COLUMN=COLUMN",
        help="estimates, and their standard errors (beta.X=se.X); X=None takes an exposure as exact",
    )
    summary.add_argument(
        "--error-correlation",
        action="append",
        metavar="COLUMN,COLUMN=R",
        help="the correlation of two estimates' errors, if their samples overlap; or a file with their matrix",
    )
    summary.add_argument("--correlation", metavar="FILE", help="the variants' correlation matrix, under a header")
    summary.add_argument("--variants", metavar="COLUMN", help="the variants' names")
    summary.add_argument("--odds-ratios", action="store_true", help="the outcome is in log odds: add odds ratios")
    for command in (fit, check, summary):
        _add_reading(command)
    demo = commands.add_parser("demo", help="fit Card's data on the return to schooling")
    for command, action in ((fit, _fit), (summary, _fit_summary), (demo, _demo)):
        command.set_defaults(run=action)
        command.add_argument("--out", type=Path, metavar="DIR", help="write summary.csv, fit.nc and report.html here")
        _add_options(command, SummaryOptions if command is summary else FitOptions)

    reproduce = commands.add_parser("reproduce", help="write the paper's tables and figures")
    reproduce.add_argument("part", choices=("growth", "margarine", "simulation"))
    reproduce.add_argument("--out", type=Path, metavar="DIR", required=True)
    reproduce.add_argument("--seed", type=int, default=0, metavar="N")
    reproduce.set_defaults(run=_reproduce)
    return parser


def _add_reading(command: argparse.ArgumentParser) -> None:
    """Give a subcommand a flag for each option of `read_table`."""
    reading = command.add_argument_group("reading the file")
    for name in _READING:
        if name != "missing":
            reading.add_argument(f"--{name}", help="detected unless given")
    reading.add_argument(
        "--missing",
        action="extend",
        type=lambda text: text.split(","),
        metavar="CODE,COLUMN=CODE",
        help="codes that mean missing, in every column or in one, as in --missing=-999,refused,age=99",
    )


def _add_options(command: argparse.ArgumentParser, offered: type) -> None:
    """Give a subcommand a flag for each option in the group `offered`, and `--set` for the prior's fields."""
    model = command.add_argument_group("the model")
    sampling = command.add_argument_group("sampling")
    for section, options in (
        (model, described(ModelOptions) | described(FormulaOptions)),
        (sampling, described(ChainOptions) | described(LengthOptions)),
    ):
        for name, option in options.items():
            if name in offered.__annotations__:
                _add_flag(section, name, option)
    model.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change a field of the prior, as in always=a,b, exogeneity=each or coefficients=x:MEAN,SD; "
        "lists and mappings may be JSON",
    )


def _add_flag(section: Any, name: str, option: Option) -> None:
    """Add an option's flag, if it has one. An option that is not given stays None, and is left to the library."""
    flag = (option.flag or name).replace("_", "-")
    if option.default is True:
        section.add_argument(
            f"--no-{flag}", dest=name, action="store_const", const=False, help=f"do not {option.meaning}"
        )
    elif option.default is False:
        section.add_argument(f"--{flag}", dest=name, action="store_const", const=True, help=option.meaning)
    elif option.takes is not None:
        default = "" if option.default in (None, ()) else f" (default: {option.default})"
        section.add_argument(f"--{flag}", dest=name, help=option.meaning + default, **_how_to_parse(option.takes))


def _how_to_parse(takes: range | tuple[str, ...] | str) -> dict[str, Any]:
    """Translate `Option.takes` to the keywords of `add_argument`."""
    if isinstance(takes, range):
        return {"type": int, "metavar": "N"}
    if isinstance(takes, tuple):
        return {"choices": takes}
    is_repeatable = "," in takes or "=" in takes
    return {"metavar": takes, "action": "append" if is_repeatable else "store"}


def _fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `fit` that were given, with repeated flags gathered into lists and mappings."""
    known = described(FitOptions)
    given = _given(arguments, list(known))
    for name, texts in given.items():
        if not isinstance(texts, list):
            continue
        if "=" in str(known[name].takes):
            given[name] = dict(read_pairs(f"--{known[name].flag or name}", texts, AT_LAST_EQUALS))
        else:
            given[name] = [item.strip() for text in texts for item in text.split(",")]
    return given


def _options_with_prior(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those keywords, with the `Prior` that `--prior` and `--set` make."""
    from ivbma_jax.prior.prior import as_prior

    given = _fit_options(arguments)
    changes = {field.replace("-", "_"): read_field(field, text) for field, text in read_pairs("--set", arguments.set)}
    return given | {"prior": as_prior(given.get("prior", "default")).replace(**changes)}


def _fit(arguments: argparse.Namespace) -> None:
    """Run `ivbma fit`."""
    from ivbma_jax.data.files import read_table

    if arguments.by is None and arguments.sd_scale is not None:
        raise InputError("--sd-scale is the prior of the sd between sites. Name their column with --by.")
    show = _fit_and_show if arguments.by is None else _pool_and_show
    show(arguments.formula, read_table(arguments.file, **_given(arguments, _READING)), arguments)


def _check(arguments: argparse.Namespace) -> None:
    """Run `ivbma check`. The model is built, so that it refuses what a fit would, but no sampler is compiled."""
    from ivbma_jax.data.files import read_table
    from ivbma_jax.data.formula import from_formula
    from ivbma_jax.output.data_check import check_sections
    from ivbma_jax.output.sections import as_text
    from ivbma_jax.run.settings import Settings

    reading, rest = split(_options_with_prior(arguments), FormulaOptions)
    table = read_table(arguments.file, **_given(arguments, _READING))
    data = from_formula(arguments.formula, table, families=rest.get("families"), **reading)
    print(as_text(check_sections(data, Settings.parse(**rest).model(data))))


def _fit_summary(arguments: argparse.Namespace) -> None:
    """Run `ivbma fit-summary`."""
    from ivbma_jax.api import fit_summary
    from ivbma_jax.data.files import read_table

    fit = functools.partial(
        fit_summary,
        se=None if arguments.se is None else read_standard_errors(arguments.se),
        error_correlation=read_correlations(arguments.error_correlation),
        correlation=None if arguments.correlation is None else read_table(arguments.correlation),
        variants=arguments.variants,
        odds_ratios=arguments.odds_ratios,
    )
    _fit_and_show(arguments.formula, read_table(arguments.file, **_given(arguments, _READING)), arguments, fit)


def _demo(arguments: argparse.Namespace) -> None:
    """Run `ivbma demo`."""
    from ivbma_jax.data.demo import card

    print(f"Card (1995): does schooling raise wages? Growing up near a college is the instrument.\n{DEMO_FORMULA}\n")
    _fit_and_show(DEMO_FORMULA, card(), arguments)


def _fit_and_show(formula: str, data: Any, arguments: argparse.Namespace, fit: Callable | None = None) -> None:
    """Fit the data with the flags' options, by default through `api.fit`, write any folder, and print the fit."""
    from ivbma_jax import api

    result = (fit or api.fit)(formula, data, **_options_with_prior(arguments))
    if arguments.out is not None:
        from ivbma_jax.output.report.report import write_folder

        write_folder(
            result,
            arguments.out,
            source=getattr(arguments, "file", None),
            reading=_given(arguments, _READING),
        )
    print(result)
    if arguments.out is not None:
        print(f"\nWrote summary.csv, fit.nc and report.html to {arguments.out}")


def _pool_and_show(formula: str, data: Any, arguments: argparse.Namespace) -> None:
    """Pool the data's sites with the flags' options, write any folder, and print the fit."""
    from ivbma_jax.api import fit_sites
    from ivbma_jax.output.tables.markup import as_csv

    pooled = fit_sites(formula, data, arguments.by, sd_scale=arguments.sd_scale, **_options_with_prior(arguments))
    if arguments.out is not None:
        for name, table in (("effects.csv", pooled.effects()), ("population.csv", pooled.population())):
            (arguments.out / name).write_text(as_csv(table), encoding="utf-8", newline="")
        pooled.save(arguments.out / "fit.nc")
        pooled.plot_forest().savefig(arguments.out / "forest.png", dpi=150)
    print(pooled)
    if arguments.out is not None:
        print(f"\nWrote effects.csv, population.csv, fit.nc and forest.png to {arguments.out}")


def _reproduce(arguments: argparse.Namespace) -> None:
    """Run `ivbma reproduce`."""
    from ivbma_jax.studies.reproduce import reproduce

    print(reproduce(arguments.part, arguments.out, seed=arguments.seed))


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return those of these arguments that the user gave."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
