"""Choose each role's columns, so that a category's dummies are never held twice, and name them."""

from collections.abc import Collection, Mapping

from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.encoding.factors import Factor
from ivbma_jax.data.encoding.terms import Spanned, Term, code_terms
from ivbma_jax.data.formula.roles import CONTROL, ENDOGENOUS, INSTRUMENT, OUTCOME, Roles
from ivbma_jax.data.names import Choice, Names
from ivbma_jax.errors import InputError

_FAMILIES = " For categories, give it the family 'multinomial', or an ordered type and the family 'ordered'."


def code_roles(
    roles: Roles, factors: Mapping[str, Factor], has_constant: bool, choices: Collection[str]
) -> dict[str, list[Term]]:
    """Code the controls, then the others as additions to them. The roles come in the order of `Names.ordered`."""
    _check_numeric(roles, factors, choices)
    spanned: Spanned = {frozenset()} if has_constant else set()
    controls = code_terms(roles[CONTROL], factors, spanned)
    return {
        ENDOGENOUS: code_terms(roles[ENDOGENOUS], factors, spanned | {frozenset()}),
        CONTROL: controls,
        INSTRUMENT: code_terms(roles[INSTRUMENT], factors, set(spanned)),
        OUTCOME: code_terms(roles[OUTCOME], factors, {frozenset()}),
    }


def _check_numeric(roles: Roles, factors: Mapping[str, Factor], choices: Collection[str]) -> None:
    """Refuse an outcome of text, or an endogenous column of text with over two levels, unless it has a family."""
    for role, most in ((OUTCOME, 0), (ENDOGENOUS, 2)):
        for factor in (factors[term[0]] for term in roles[role] if len(term) == 1 and term[0] not in choices):
            is_ranked = factor.code is None and factor.contrast is not None
            levels = [] if is_ranked else factor.levels or []
            if len(levels) > most and (role == OUTCOME or factor.code is None):
                raise InputError(
                    f"{factor.name!r} is {role}, so it must be numeric, but holds "
                    f"{listing(levels, 4)}. Recode it as numbers, or use an indicator: "
                    f"I({factor.sources[0]} == {levels[-1]!r}).{_FAMILIES if len(levels) > 2 else ''}"
                )


def name_columns(
    coded: Mapping[str, list[Term]], roles: Roles, factors: Mapping[str, Factor], choices: Mapping[str, Choice]
) -> Names:
    """Name the coded columns. A control or an instrument may be left with none."""
    labels = {term.name: tuple(term.labels(factors)) for terms in coded.values() for term in terms}
    x, w, z, y = (tuple(label for term in terms for label in labels[term.name]) for terms in coded.values())
    for term in coded[OUTCOME]:
        if len(labels[term.name]) != 1 and term.name not in choices:
            raise InputError(f"The outcome {term.name!r} has {len(labels[term.name])} columns. Choose one.")
    if empty := [term.name for term in coded[ENDOGENOUS] if not labels[term.name]]:
        raise InputError(f"The endogenous {listing(empty)} is constant, or the controls span it. Remove it.")
    empty = [term.name for term in coded[INSTRUMENT] if not labels[term.name]]
    if empty and len(z) < len(x):
        raise InputError(
            f"The instrument {listing(empty)} is constant, or the controls span it, so the model is not "
            "identified. Add instruments."
        )
    products = [term for role in (INSTRUMENT, CONTROL, ENDOGENOUS) for term in roles[role]]
    terms = tuple((":".join(term), labels[":".join(term)]) for term in products)
    parents = {
        ":".join(term): tuple(":".join(other) for other in products if set(other) < set(term))
        for term in products
        if len(term) > 1
    }
    nested = tuple((term, lower_terms) for term, lower_terms in parents.items() if lower_terms)
    return Names(y[0], x, z, w, terms, nested, further_outcomes=y[1:], choices=tuple(choices.values()))
