"""Every family that `families=` can name."""

from typing import Any

from ivbma_jax.errors import InputError
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.censored import Censored
from ivbma_jax.likelihood.families.count import Count
from ivbma_jax.likelihood.families.fraction import Fraction
from ivbma_jax.likelihood.families.gaussian import Gaussian
from ivbma_jax.likelihood.families.multinomial import Multinomial
from ivbma_jax.likelihood.families.ordered import Ordered
from ivbma_jax.likelihood.families.probit import Probit

FAMILIES: tuple[type[Family], ...] = (Censored, Count, Fraction, Gaussian, Probit, Multinomial, Ordered)


def family_named(given: Any) -> Family:
    """Return the family that an entry of `families=` stands for. A `Family` stands for itself.

    Raises:
        InputError: if no family has that name.
    """
    if isinstance(given, Family):
        return given
    for kind in FAMILIES:
        if isinstance(given, str) and (family := kind.parse(given)) is not None:
            return family
    usages = ", ".join(kind.usage or repr(kind.name) for kind in FAMILIES)
    raise InputError(f"There is no family {given!r}. Use {usages}.")
