"""Refuse a formula in which a variable is both explained and taken as given."""

from collections.abc import Mapping, Sequence

from ivbma_jax.data.checks import listing
from ivbma_jax.data.factors import Factor
from ivbma_jax.errors import InputError

Roles = Mapping[str, Sequence[tuple[str, ...]]]  # each role's terms, as the names of their factors
INSTRUMENT, CONTROL, ENDOGENOUS, OUTCOME = "an instrument", "a control", "endogenous", "the outcome"


def check_roles(roles: Roles, factors: Mapping[str, Factor]) -> None:
    """Refuse a term in two roles, and one that is built from the outcome or an endogenous variable.

    An endogenous term may share columns with exogenous ones, as `x:w` does with `w`, provided that at
    least one of its columns is in none of them.
    """
    seen: dict[frozenset[str], str] = {}
    for role, terms in roles.items():
        for term in terms:
            other = seen.setdefault(frozenset(term), role)
            if other != role:
                raise InputError(f"{':'.join(term)!r} is both {other} and {role}. Give it one role.")

    def sources(term: tuple[str, ...]) -> set[str]:
        return {source for name in term if not factors[name].is_lagged for source in factors[name].sources}

    for role, given in ((ENDOGENOUS, [INSTRUMENT, CONTROL]), (OUTCOME, [INSTRUMENT, CONTROL, ENDOGENOUS])):
        others = [(term, other, sources(term)) for other in given for term in roles[other]]
        taken = set().union(*(columns for _, _, columns in others))
        for term in roles[role]:
            own = sources(term)
            if not own or not own <= taken:
                continue
            culprit, other, columns = max(others, key=lambda entry: len(entry[2] & own))
            start = f"{':'.join(culprit)!r} is {other}, but is built from {listing(sorted(columns & own))}"
            if role == OUTCOME:
                raise InputError(f"{start}, as the outcome {':'.join(term)!r} is. Remove it.")
            raise InputError(
                f"{start}, as the endogenous {':'.join(term)!r} is. That makes it endogenous too: "
                "it belongs in the brackets, before the '~'."
            )
