"""The prior as users state it: by name, before it meets any data."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ivbma_jax.errors import InputError, nearest
from ivbma_jax.numerics.arrays import is_known
from ivbma_jax.prior.ranges import FLAGS, POSITIVE, RANGES, REQUIRED, check_numbers, checked_normals

G_PRIORS = ("unit", "bric", "hyper")
DIFFUSE_PRIORS = ("jeffreys", "dreze")
SLABS = ("correlated", "independent")
_SETS = ("groups", "theories")


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    if isinstance(names, str):
        return (names,)
    listed = tuple(names) if isinstance(names, Iterable) else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"The prior expects a list of variable names, not {names!r}.")
    return listed


def _flag_or_names(value: bool | str | Iterable[str]) -> bool | tuple[str, ...]:
    return value if isinstance(value, bool) else _names(value)


def _named_sets(sets: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Turn a mapping of names to lists into a tuple that can be hashed."""
    if not isinstance(sets, Mapping | tuple) or (
        isinstance(sets, tuple) and not all(isinstance(pair, tuple) and len(pair) == 2 for pair in sets)
    ):
        raise InputError(f"Groups and theories need names, as in {{'geography': ['a', 'b']}}; got {sets!r}.")
    return tuple((str(label), _names(members)) for label, members in dict(sets).items())


@jax.tree_util.register_static
class _Word(str):
    """Text in a field that may also hold a number. The number is a leaf of the PyTree, and the text is not."""


def _word_or_number(value: Any) -> Any:
    return _Word(value) if isinstance(value, str) else value


def _probabilities(value: Any) -> Any:
    """Read True as one half and False as zero, in a mapping too."""
    if isinstance(value, Mapping):
        return {name: _probabilities(item) for name, item in value.items()}
    return value / 2 if isinstance(value, bool) else _word_or_number(value)


class Prior(eqx.Module):
    """Every prior choice. The defaults are the default preset, and `Prior.paper()` gives the paper's.

    A name may be a column or a whole formula term. An equation is named after its response. Numbers are
    leaves of the PyTree, so they may be traced. Every argument is a keyword, and is also an attribute.

    Args:
        standardize: take the scales of coefficients and errors from the data. If false, they are 1.
        slab: "correlated" gives coefficients the precision of their columns' correlation matrix, so that recoding
            a model's columns changes nothing. "independent" is the paper's, and `standardize=False` implies it.
        slab_scale: multiplies the prior sd of every coefficient.
        g_prior: Zellner's prior in place of that slab: "unit" (g = n), "bric"
            (g = max(n, p²)), "hyper" (hyper-g/n, a = 3) or a number.
        intercept_scale: prior sd of an intercept that is always in, in sds of the response. None is flat.
        select_intercept: make the intercept a candidate like any control.
        error_df: degrees of freedom of the inverse Wishart. None is the number of equations plus 2.
        error_scale: multiplies each error's prior scale s: one number, or a mapping by equation.
        endogeneity_df: degrees of freedom of the Student t prior on φ. None is normal.
        endogeneity_scale: multiplies the prior sd of φ.
        exogeneity: prior probability that φ = 0, so that nothing is endogenous. True is 0.5. With "each", every
            variable is exogenous with probability 0.5 on its own. A mapping gives those probabilities by name.
        correlated_utilities: learn the covariance of a multinomial's utilities, which are otherwise independent.
        select_endogenous: let endogenous variables leave the outcome equation.
        controls_as_instruments: let a control be in a first stage and not in the outcome equation.
        doubtful_instruments: instruments that may enter the outcome equation: True for all, or names.
        always: variables kept in every equation where they can be. Doubtful instruments stay doubtful.
        inclusion: prior inclusion probability of each candidate.
        equation_inclusion: a mapping from equations to their candidates' inclusion probability.
        variable_inclusion: a mapping from variables to a probability, or to a mapping by equation. 0 and 1 force.
            A number above 0 leaves a doubtful instrument as doubtful as it was.
        expected_size: prior mean number of candidates in an equation: one number, or a mapping.
        size_prior: "binomial", or "beta-binomial", which also learns the inclusion probability.
        max_size: most candidates in an equation: one number, or a mapping.
        groups: named sets of variables that enter and leave together.
        separate_levels: categories whose columns come and go one by one: True for all, or names.
        heredity: allow an interaction only beside its main effects.
        theories: named sets of variables; `Fit.theories` reports whether at least one is in.
        theory_inclusion: a mapping from theories to the prior probability that at least one member is in.
            Otherwise that follows from the members' probabilities.
        learn_instruments: learn the scale of the instruments' coefficients, and the share of instruments that matter.
            Another `slab` or a `g_prior` fixes the scale, and a prior on size or on theories fixes the share.
        keep_needed_controls: keep the controls that predict the instruments in every equation.
        coefficients: a mapping from variables to the (mean, sd) of a normal prior on their coefficient in the outcome
            equation, in the data's units, or to a mapping by outcome. Such a variable is always in that equation.
            For an instrument this is the prior of its direct effect, and it still serves as an instrument.
        diffuse: an improper prior in place of all the above: "jeffreys" or "dreze", which are presets too. It needs
            `average=False`.
        learn_direct_effects: learn the mean, the scale and the share of the direct effects, if ten or more doubtful
            instruments are to spare. Whatever fixes the instruments' scale or their share fixes all three.

    Raises:
        InputError: if a value has the wrong type or is out of range. Names are checked when the prior meets the data.

    Example:
        ```python
        sparse = ivb.Prior(always=["exper"], expected_size=3, size_prior="beta-binomial")
        fit = ivb.fit(formula, data, prior=sparse)
        ```
    """

    _: dataclasses.KW_ONLY
    standardize: bool = eqx.field(static=True, default=True)
    slab: str = eqx.field(static=True, default="correlated")
    slab_scale: Any = 1.0
    g_prior: Any = eqx.field(default=None, converter=_word_or_number)
    intercept_scale: Any = None
    select_intercept: bool = eqx.field(static=True, default=False)
    error_df: Any = None
    error_scale: Any = 1.0
    endogeneity_df: Any = 3.0
    endogeneity_scale: Any = 2.0
    exogeneity: Any = eqx.field(default=0.0, converter=_probabilities)
    select_endogenous: bool = eqx.field(static=True, default=False)
    controls_as_instruments: bool = eqx.field(static=True, default=False)
    doubtful_instruments: Any = eqx.field(static=True, default=False, converter=_flag_or_names)
    always: Any = eqx.field(static=True, default=(), converter=_names)
    inclusion: Any = 0.5
    equation_inclusion: Any = None
    variable_inclusion: Any = None
    expected_size: Any = None
    size_prior: str = eqx.field(static=True, default="binomial")
    max_size: Any = None
    groups: Any = eqx.field(static=True, default=(), converter=_named_sets)
    separate_levels: Any = eqx.field(static=True, default=False, converter=_flag_or_names)
    heredity: bool = eqx.field(static=True, default=False)
    theories: Any = eqx.field(static=True, default=(), converter=_named_sets)
    theory_inclusion: Any = None
    correlated_utilities: bool = eqx.field(static=True, default=False)
    learn_instruments: bool = eqx.field(static=True, default=True)
    keep_needed_controls: bool = eqx.field(static=True, default=True)
    coefficients: Any = eqx.field(default=None, converter=checked_normals)
    diffuse: str | None = eqx.field(static=True, default=None)
    learn_direct_effects: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        for field, (depths, allowed, holds) in RANGES.items():
            value = getattr(self, field)
            if field == "exogeneity" and isinstance(value, str) and value == "each":
                continue
            if value is not None or field in REQUIRED:
                check_numbers(field, value, depths, allowed, holds)
        for field in FLAGS:
            if not isinstance(getattr(self, field), bool):
                raise InputError(f"Prior({field}=...) must be True or False, not {getattr(self, field)!r}.")
        if isinstance(self.g_prior, str):
            if self.g_prior not in G_PRIORS:
                raise InputError(f"There is no g_prior {self.g_prior!r}. {nearest(self.g_prior, G_PRIORS)}")
        elif self.g_prior is not None:
            check_numbers("g_prior", self.g_prior, (0,), *POSITIVE)
        if self.diffuse is not None and self.diffuse not in DIFFUSE_PRIORS:
            raise InputError(
                f"There is no diffuse prior {self.diffuse!r}. {nearest(str(self.diffuse), DIFFUSE_PRIORS)}"
            )
        if self.slab not in SLABS:
            raise InputError(f"There is no slab {self.slab!r}. {nearest(str(self.slab), SLABS)}")
        if self.size_prior not in ("binomial", "beta-binomial"):
            raise InputError(f"size_prior must be 'binomial' or 'beta-binomial', not {self.size_prior!r}.")

    @property
    def is_correlated(self) -> bool:
        """Whether the prior follows the correlations of the columns, and of the first stages' errors."""
        return self.standardize and self.slab == "correlated"

    @property
    def allows_exogeneity(self) -> bool:
        """Whether some endogenous variable may be exogenous. One may if `exogeneity` is traced."""
        if isinstance(self.exogeneity, str) or not is_known(self.exogeneity):
            return True
        return any(float(probability) > 0 for probability in jax.tree.leaves(self.exogeneity))

    @property
    def has_exogeneity_by_variable(self) -> bool:
        """Whether `exogeneity` speaks of each endogenous variable, and not of all at once."""
        return isinstance(self.exogeneity, str | Mapping)

    @classmethod
    def paper(cls, **changes: Any) -> "Prior":
        """Make the prior of Karl and Lenkoski (2012).

        Coefficients are independent N(0, 1) in the data's units, Σ is inverse Wishart with scale I, and all identified
        models are equally likely.

        Args:
            **changes: fields to set otherwise.

        Returns:
            The prior.

        Raises:
            InputError: if there is no such field, or a value is out of range.

        Example:
            ```python
            ivb.fit(formula, data, prior=ivb.Prior.paper(slab_scale=2))
            ```
        """
        return cls(**_PAPER).replace(**changes)

    def replace(self, **changes: Any) -> "Prior":
        """Copy the prior with some fields changed.

        Args:
            **changes: the new values, by field.

        Returns:
            The copy.

        Raises:
            InputError: if there is no such field, or a value is out of range.
        """
        known = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - known:
            raise InputError(f"The prior has no field {name!r}. {nearest(name, known)}")
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Write out every field as plain numbers, lists and mappings.

        Returns:
            The fields by name, which `Prior(**fields)` takes back and JSON can hold.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields |= {name: {label: list(members) for label, members in fields[name]} for name in _SETS}
        return {name: _plain(value) for name, value in fields.items()}

    def nearest_preset(self) -> tuple[str, dict[str, Any]]:
        """Find the preset from which this prior differs in the fewest fields.

        Returns:
            The preset's name, such as "default" or "paper", and this prior's values of the fields that differ.
        """
        fields = self.to_dict()
        changes = {
            name: {field: value for field, value in fields.items() if value != preset[field]}
            for name, preset in ((name, as_prior(name).to_dict()) for name in _PRESETS)
        }
        return min(changes.items(), key=lambda item: len(item[1]))

    def describe(self) -> str:
        """Name the prior in a few words.

        Returns:
            The nearest preset and the fields that differ from it, such as "paper, slab_scale=2".
        """
        preset, changes = self.nearest_preset()
        return ", ".join([preset, *(f"{field}={value!r}" for field, value in changes.items())])


def as_prior(prior: "str | Prior") -> Prior:
    """Return the `Prior` that a preset's name stands for. A `Prior` stands for itself."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, str) or prior not in _PRESETS:
        raise InputError(f"prior must be {', '.join(map(repr, _PRESETS))} or an ivb.Prior, not {prior!r}.")
    return Prior(**_PRESETS[prior])


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, _Word):
        return str(value)
    return value.item() if isinstance(value, np.generic | np.ndarray | jax.Array) else value


_PAPER: dict[str, Any] = {
    "standardize": False,
    "slab": "independent",
    "select_intercept": True,
    "endogeneity_df": None,
    "endogeneity_scale": 1.0,
    "select_endogenous": True,
    "controls_as_instruments": True,
    "learn_instruments": False,
    "keep_needed_controls": False,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": _PAPER,
    **{name: {"diffuse": name} for name in DIFFUSE_PRIORS},
}
