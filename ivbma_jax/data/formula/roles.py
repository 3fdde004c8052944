"""Refuse a formula in which a variable is both explained and taken as given."""

from collections.abc import Mapping, Sequence

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.errors import InputError

Roles = Mapping[str, Sequence[tuple[str, ...]]]  # each role's terms, as the names of their factors
INSTRUMENT, CONTROL, ENDOGENOUS, OUTCOME = "an instrument", "a control", "endogenous", "the outcome"


def check_roles(roles: Roles, factors: Mapping[str, Factor]) -> list[str]:
    """Refuse a term in two roles, and one that is built from the outcome or an endogenous variable.

    An endogenous term may share columns with exogenous ones, as `x:w` does with `w`, provided that at
    least one of its columns is in none of them. A difference holds the current value and a lag does not. Some
    designs do instrument a level by its difference, so that gets a note in place of an error.
    """
    seen: dict[frozenset[str], str] = {}
    for role, terms in roles.items():
        for term in terms:
            other = seen.setdefault(frozenset(term), role)
            if other != role:
                raise InputError(f"{':'.join(term)!r} is both {other} and {role}. Give it one role.")

    sources = {name: factor.current for name, factor in factors.items()}
    unlagged_sources = {name: set() if factor.is_lagged else sources[name] for name, factor in factors.items()}
    if clash := _clash(roles, unlagged_sources):
        raise InputError(clash)
    if clash := _clash(roles, sources):
        return [f"{clash} A difference holds the current value, and with it the current error: consider its lag."]
    return []


def _clash(roles: Roles, sources: Mapping[str, set[str]]) -> str | None:
    """Describe the first response whose columns all go into terms that are taken as given, or return None."""

    def columns(term: tuple[str, ...]) -> set[str]:
        return set().union(*(sources[name] for name in term))

    for role, given in ((ENDOGENOUS, [INSTRUMENT, CONTROL]), (OUTCOME, [INSTRUMENT, CONTROL, ENDOGENOUS])):
        others = [(term, other, columns(term)) for other in given for term in roles[other]]
        given_columns = set().union(*(used for _, _, used in others))
        for term in roles[role]:
            response_columns = columns(term)
            if not response_columns or not response_columns <= given_columns:
                continue
            culprit, other, used = max(others, key=lambda entry: len(entry[2] & response_columns))
            start = f"{':'.join(culprit)!r} is {other}, but is built from {listing(sorted(used & response_columns))}"
            if role == OUTCOME:
                return f"{start}, as the outcome {':'.join(term)!r} is. Remove it."
            return (
                f"{start}, as the endogenous {':'.join(term)!r} is. That makes it endogenous too: "
                "it belongs in the brackets, before the '~'."
            )
    return None
