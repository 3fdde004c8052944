"""The `ivbma` command. Heavy libraries load only after the arguments are understood."""

import argparse
import functools
import gc
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ivbma_jax import __version__
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
from ivbma_jax.options import (
    ChainOptions,
    FitOptions,
    FormulaOptions,
    LengthOptions,
    ModelOptions,
    Option,
    SummaryOptions,
    described,
)

DEMO_FORMULA = (
    "lwage ~ exper + expersq + black + smsa + south + smsa66 + momdad14 + sinmom14 + [educ ~ nearc2 + nearc4]"
)
_READING = ("sheet", "encoding", "delimiter", "decimal")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def run() -> NoReturn:
    """The command as a process. Importing JAX makes so many objects that collecting them would be felt."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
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
    parser = _Parser(prog="ivbma", description="Instrumental-variable Bayesian model averaging.")
    parser.add_argument("--version", action="version", version=f"ivbma-jax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = commands.add_parser("fit", help="fit a formula to a data file")
    fit.add_argument("file", help="CSV, TSV, Excel, Stata, SPSS, Parquet or R")
    fit.add_argument("formula", help="such as 'y ~ w1 + w2 + [x ~ z1 + z2]', or 'y + v ~ ...' for several outcomes")
    summary = commands.add_parser("fit-summary", help="fit published estimates, as in Mendelian randomisation")
    summary.add_argument("file", help="with a row for each variant")
    summary.add_argument("formula", help="such as 'outcome ~ exposure'")
    summary.add_argument(
        "--se", action="append", required=True, metavar="COLUMN=COLUMN", help="estimates, and their standard errors"
    )
    summary.add_argument("--correlation", metavar="FILE", help="the variants' correlation matrix, under a header")
    summary.add_argument("--variants", metavar="COLUMN", help="the variants' names")
    for command in (fit, summary):
        reading = command.add_argument_group("reading the file (each is detected unless given)")
        for name in _READING:
            reading.add_argument(f"--{name}")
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


def _add_options(command: argparse.ArgumentParser, offered: type) -> None:
    model, sampling = command.add_argument_group("the model"), command.add_argument_group("sampling")
    for group, kinds in ((model, (ModelOptions, FormulaOptions)), (sampling, (ChainOptions, LengthOptions))):
        for kind in kinds:
            for name, option in described(kind).items():
                if name in offered.__annotations__:
                    _add_flag(group, name, option)
    model.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change a field of the prior, as in always=a,b or slab_scale=2; lists and mappings may be JSON",
    )


def _add_flag(group: Any, name: str, option: Option) -> None:
    """An option that is not given stays None, and is left to the library."""
    flag, takes = (option.flag or name).replace("_", "-"), option.takes
    if isinstance(option.default, bool):
        negation, meaning = ("no-", f"do not {option.meaning}") if option.default else ("", option.meaning)
        group.add_argument(
            f"--{negation}{flag}", dest=name, action="store_const", const=not option.default, help=meaning
        )
    elif takes is not None:
        how: dict[str, Any]
        if isinstance(takes, str):
            how = {"metavar": takes, "action": "append" if {",", "="} & set(takes) else "store"}
        else:
            how = {"type": int, "metavar": "N"} if isinstance(takes, range) else {"choices": takes}
        default = "" if option.default in (None, ()) else f" (default: {option.default})"
        group.add_argument(f"--{flag}", dest=name, help=option.meaning + default, **how)


def _fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    known = described(FitOptions)
    given = _given(arguments, list(known))
    for name, texts in given.items():
        if isinstance(texts, list) and "=" in str(known[name].takes):
            given[name] = dict(_pairs(f"--{known[name].flag or name}", texts, last=True))
        elif isinstance(texts, list):
            given[name] = [item.strip() for text in texts for item in text.split(",")]
    return given


def _fit(arguments: argparse.Namespace) -> None:
    from ivbma_jax.data.files import read_table

    _fit_and_show(arguments.formula, read_table(arguments.file, **_given(arguments, _READING)), arguments)


def _fit_summary(arguments: argparse.Namespace) -> None:
    from ivbma_jax.api import fit_summary
    from ivbma_jax.data.files import read_table

    fit = functools.partial(
        fit_summary,
        se=dict(_pairs("--se", arguments.se)),
        correlation=None if arguments.correlation is None else read_table(arguments.correlation),
        variants=arguments.variants,
    )
    _fit_and_show(arguments.formula, read_table(arguments.file, **_given(arguments, _READING)), arguments, fit)


def _demo(arguments: argparse.Namespace) -> None:
    from ivbma_jax.data.demo import card

    print(f"Card (1995): does schooling raise wages? Growing up near a college is the instrument.\n{DEMO_FORMULA}\n")
    _fit_and_show(DEMO_FORMULA, card(), arguments)


def _fit_and_show(formula: str, data: Any, arguments: argparse.Namespace, fit: Callable | None = None) -> None:
    from ivbma_jax import api
    from ivbma_jax.prior.prior import as_prior

    changes = {field.replace("-", "_"): _field_value(field, text) for field, text in _pairs("--set", arguments.set)}
    options = _fit_options(arguments)
    options["prior"] = as_prior(options.get("prior", "default")).replace(**changes)
    result = (fit or api.fit)(formula, data, **options)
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


def _reproduce(arguments: argparse.Namespace) -> None:
    from ivbma_jax.studies.reproduce import reproduce

    print(reproduce(arguments.part, arguments.out, seed=arguments.seed))


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _pairs(flag: str, texts: Sequence[str], last: bool = False) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    # A formula's term may hold an "=", and so may a base category, after the family's colon.
    pattern = re.compile(r"(.*)=(\s*multinomial:.*)|(.*)=(.*)" if last else r"(.*?)=(.*)", re.DOTALL)
    parts = [[part for part in pattern.split(text)[1:-1] if part is not None] for text in texts]
    return [(name.strip(), value.strip()) for name, value in parts]


def _field_value(field: str, text: str) -> Any:
    """JSON if it parses, else a word or, for the fields that take names, a comma-separated list."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null", "none": "null"}.get(text, text))
    except ValueError:
        takes_names = field.startswith(("always", "doubtful"))
        return [name.strip() for name in text.split(",")] if takes_names else text
