"""Read the text that the command's flags are given."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ivbma_jax.errors import InputError

_AT_FIRST_EQUALS = re.compile(r"(.*?)=(.*)", re.DOTALL)
# A formula's term may hold an "=", and so may a base category, after the family's colon.
AT_LAST_EQUALS = re.compile(r"(.*)=(\s*multinomial:.*)|(.*)=(.*)", re.DOTALL)


def read_pairs(flag: str, texts: Sequence[str], pattern: re.Pattern[str] = _AT_FIRST_EQUALS) -> list[tuple[str, str]]:
    """Split each NAME=VALUE that a flag was given, where the pattern says."""
    pairs = []
    for text in texts:
        match = pattern.fullmatch(text)
        if match is None:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        name, value = (part.strip() for part in match.groups() if part is not None)
        pairs.append((name, value))
    return pairs


def read_field(field: str, text: str) -> Any:
    """Read a value of `--set`: as JSON if it parses, or else as a word or, where a field takes names, as a list."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null", "none": "null"}.get(text, text))
    except ValueError:
        if field == "coefficients":
            return dict(map(_normal_prior, text.split(";")))
        if field == "exogeneity" and text != "each":
            return dict(map(_named_probability, text.split(";")))
        takes_names = field.startswith(("always", "doubtful"))
        return [name.strip() for name in text.split(",")] if takes_names else text


def _normal_prior(text: str) -> tuple[str, list[float]]:
    """Read NAME:MEAN,SD. The name may hold colons, as an interaction does."""
    name, _, numbers = text.rpartition(":")
    try:
        return name.strip(), [float(number) for number in numbers.split(",")]
    except ValueError:
        raise InputError(
            f"--set coefficients takes NAME:MEAN,SD, as in educ:0.1,0.05, or JSON; not {text!r}."
        ) from None


def _named_probability(text: str) -> tuple[str, float]:
    """Read NAME:PROBABILITY."""
    name, _, number = text.rpartition(":")
    try:
        return name.strip(), float(number)
    except ValueError:
        raise InputError(f"--set exogeneity takes each, a number, or NAME:0.5;NAME:0.2; not {text!r}.") from None


def read_standard_errors(texts: Sequence[str]) -> dict[str, str | None]:
    """Read the values of `--se`."""
    return {name: None if column in ("None", "none") else column for name, column in read_pairs("--se", texts)}


def read_correlations(texts: Sequence[str] | None) -> Any:
    """Read the values of `--error-correlation`: pairs of names with a number, or one number, or one file."""
    from ivbma_jax.data.files import read_table

    if texts is None:
        return None
    if len(texts) == 1 and Path(texts[0]).expanduser().is_file():
        return read_table(texts[0])
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        pairs = (text.rpartition("=") for text in texts)
        return {tuple(map(str.strip, names.split(",", 1))): float(number) for names, _, number in pairs}
    except ValueError:
        raise InputError(
            f"--error-correlation takes NAME,NAME=0.3, or a file that exists; not {' '.join(texts)!r}."
        ) from None
