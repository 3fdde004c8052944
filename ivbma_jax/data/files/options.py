"""What the user says about a file."""

from typing import NamedTuple

from ivbma_jax.data.files.missing import MissingCodes
from ivbma_jax.errors import InputError, nearest


class Options(NamedTuple):
    """The options of `read_table`."""

    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    missing: MissingCodes = MissingCodes()

    def choose(self, names: list[str], kind: str) -> str:
        """Return the part of a file that `sheet` names, or the only one. `kind` is its word in messages."""
        if not names:
            raise InputError(f"it holds no {kind}. Check that it is the right file.")
        if self.sheet is None and len(names) == 1:
            return names[0]
        if self.sheet is None:
            raise InputError(f"it has {len(names)} {kind}s. Name one with the sheet option. {nearest('', names)}")
        if self.sheet in names:
            return str(self.sheet)
        if str(self.sheet).isdigit() and int(self.sheet) < len(names):
            return names[int(self.sheet)]
        raise InputError(f"it has no {kind} {self.sheet!r}. {nearest(str(self.sheet), names)}")
