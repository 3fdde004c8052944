"""A model's likelihood: a family for each equation, and the layers that they share."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError, nearest
from ivbma_jax.likelihood.families.base.family import Family
from ivbma_jax.likelihood.families.base.sampling import FamilyParameters
from ivbma_jax.likelihood.families.table import FAMILIES, family_named
from ivbma_jax.likelihood.layers.layer import ErrorModel, Layer
from ivbma_jax.likelihood.layers.reporting import Draws
from ivbma_jax.likelihood.layers.table import ERROR_MODELS
from ivbma_jax.numerics.arrays import is_known, namespace

_LARGEST_OFFSET = 40


class Likelihood(eqx.Module):
    """How the observed responses relate to Gaussian errors.

    Attributes:
        families: each equation's family, by its name if that says all, and otherwise as an object.
        errors: the name of the error model.
        components: the most components of a mixture.
        data_layers: the layers that the data bring with them, such as weights.
        guesses: each family's `guess`, which is taken from the data once.
        offset_columns: the place in the design of each family's `offset`.
        choices: the equations of each response that has several.
        exposure: what each row's counts are proportional to.
        is_approximate: whether the outcome's family is taken through its normal estimates, so that no step reads a row.
    """

    families: tuple[str | Family, ...] = eqx.field(static=True)
    errors: str = eqx.field(static=True, default="normal")
    components: int = eqx.field(static=True, default=20)
    data_layers: tuple[Layer, ...] = ()
    guesses: tuple[FamilyParameters, ...] = ()
    offset_columns: tuple[int | None, ...] = eqx.field(static=True, default=())
    choices: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    exposure: Float[Array, " rows"] | None = None
    is_approximate: bool = eqx.field(static=True, default=False)

    @classmethod
    def parse(cls, layout: Layout, families: Mapping[str, Any] | None, errors: str, components: int) -> "Likelihood":
        """Check the options `families`, `errors` and `components`, and make the likelihood that they name."""
        if families is not None and not isinstance(families, Mapping):
            raise InputError(f"families maps a response to its family, as in {{'y': 'probit'}}; got {families!r}.")
        if not isinstance(errors, str) or errors not in ERROR_MODELS:
            raise InputError(f"There is no errors={errors!r}. {nearest(str(errors), ERROR_MODELS)}")
        if not isinstance(components, int) or not 2 <= components <= 200:
            raise InputError(f"components must be a whole number from 2 to 200, not {components!r}.")
        named = [family_named(given) for given in layout.by_equation(families, "gaussian", "families")]
        return cls(_stored(named), errors, components, choices=_choices(named, layout))

    def exposed(self, exposure: Any) -> "Likelihood":
        """Give the counts an exposure, unless it is None."""
        if exposure is None:
            return self
        if not any(family.takes_exposure for family in self.responses):
            raise InputError(
                "exposure applies to counts, and no response has the family 'count'. Give one that family."
            )
        if exposure.size != len(exposure) or (is_known(exposure) and not (exposure > 0).all()):
            raise InputError("exposure must be one positive number for each row. Drop the rows that have none.")
        return dataclasses.replace(self, exposure=1.0 * exposure.ravel())

    def suited_to(self, rows: Float[Array, "rows width"], layout: Layout, weight: float) -> "Likelihood":
        """Fit the families to the responses in some rows, and check those unless they are traced.

        `weight` is the rows' mean weight.
        """
        responses = rows[:, layout.responses]
        found = [family.suited_to(values) for family, values in zip(self.responses, responses.T, strict=True)]
        suited = dataclasses.replace(self, families=_stored(found))
        if is_known(responses):
            suited.check(np.asarray(responses), layout)
        for name, family in zip(layout.names.outcomes, found, strict=False):
            if family.needs_thin_tails and self.error_model.needs_rows:
                raise InputError(
                    f"errors={self.errors!r} is not supported with the {family.name} outcome {name!r}: "
                    "under such tails its mean is infinite, and so are its effects. Use errors='normal'."
                )
        guesses = tuple(family.guess(values, weight) for family, values in zip(found, responses.T, strict=True))
        columns = tuple(_offset_column(family, rows, layout) for family in found)
        return dataclasses.replace(suited, guesses=guesses, offset_columns=columns)

    def offset(self, equation: int, design: Any, exposure: Any = None) -> Any:
        """Return what is added to an equation's latent values. The rows begin with the design, in the data's units."""
        column = self.offset_columns[equation] if self.offset_columns else None
        from_design = 0.0 if column is None else design[:, column]
        is_exposed = exposure is not None and self.responses[equation].takes_exposure
        from_exposure = namespace(exposure).log(exposure) if is_exposed else 0.0
        return from_design + from_exposure

    def rivals(self, equation: int) -> list[int]:
        """List the other equations of this one's multinomial, if it is part of one."""
        return [other for choice in self.choices if equation in choice for other in choice if other != equation]

    def with_layers(self, *layers: Layer | None) -> "Likelihood":
        """Replace the data's layers by those of these that are not None."""
        return dataclasses.replace(self, data_layers=tuple(layer for layer in layers if layer is not None))

    @property
    def responses(self) -> tuple[Family, ...]:
        """Each equation's `Family`."""
        return tuple(map(family_named, self.families))

    @property
    def error_model(self) -> ErrorModel:
        """The `ErrorModel` that `errors` names."""
        return ERROR_MODELS[self.errors].sized(self.components)

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Every layer, in the order of their updates. The error model is first: it draws each row's precision."""
        return (self.error_model, *self.data_layers)

    def check(self, responses: Float[np.ndarray, "rows equations"], layout: Layout) -> None:
        """Raise an `InputError` if a response holds values that do not suit its family."""
        for name, family, values in zip(layout.equations, self.responses, responses.T, strict=True):
            family.check(values, name)
        for choice in map(list, self.choices):
            self.responses[choice[0]].check_together(responses[:, choice], [layout.equations[j] for j in choice])

    @property
    def is_latent(self) -> Bool[np.ndarray, " equations"]:
        """Whether each equation has a latent response."""
        return np.array([family.is_latent for family in self.responses])

    @property
    def has_latent(self) -> bool:
        """Whether any equation has a latent response."""
        return bool(self.is_latent.any())

    @property
    def is_non_gaussian(self) -> bool:
        """Whether some response has a family, approximated or not, or the errors are not normal."""
        return self.has_latent or self.needs_rows

    @property
    def imputed(self) -> list[int]:
        """The equations whose latent values a step draws."""
        return [] if self.is_approximate else self.is_latent.nonzero()[0].tolist()

    @property
    def needs_rows(self) -> bool:
        """Whether a step reads every row, so that the triangular factor is not enough."""
        return bool(self.imputed) or any(layer.needs_rows for layer in self.layers)

    @property
    def fixes_covariance(self) -> bool:
        """Whether a layer gives ξ and Σ₂₂, so that they are not drawn."""
        return any(layer.fixes_covariance for layer in self.layers)

    @property
    def has_free_scale(self) -> Bool[np.ndarray, " equations"]:
        """The equations whose scale the data leave open, as a probit's."""
        return np.array([family.has_free_scale for family in self.responses])

    probit = has_free_scale

    @property
    def shares_scale(self) -> Bool[np.ndarray, "equations equations"]:
        """Which equations have one free scale between them. The mean of their error variances is reported as 1."""
        shared = np.diag(self.has_free_scale)
        for choice in self.choices:
            shared[np.ix_(choice, choice)] = True
        return shared

    @property
    def recorded(self) -> dict[str, int]:
        """The equation of each family that has parameters, by the name under which those are recorded."""
        return {name: index for index, family in enumerate(self.responses) if (name := family.recorded_as(index))}

    def record(self, state: Any) -> dict[str, Array]:
        """Return what the families and the layers keep of a `State`."""
        kept = {name: state.latent.parameters[index] for name, index in self.recorded.items() if index in self.imputed}
        for layer in self.layers:
            kept |= layer.record(state.of_layer(layer.state_name))
        return kept

    @property
    def parameters(self) -> dict[str, tuple[str, ...]]:
        """The axes of what `record` keeps for ArviZ's posterior group."""
        of_families: dict[str, tuple[str, ...]] = {name: (f"{name}_index",) for name in self.recorded}
        return of_families | {name: axes for layer in self.layers for name, axes in layer.parameters.items()}

    @property
    def statistics(self) -> dict[str, tuple[str, ...]]:
        """The axes of what `record` keeps for ArviZ's sample_stats group."""
        return {name: axes for layer in self.layers for name, axes in layer.statistics.items()}

    def notes(self, responses: Iterable[np.ndarray], layout: Layout) -> list[str]:
        """List what a user may not expect of the families and the layers."""
        columns = zip(self.responses, responses, layout.equations, strict=True)
        notes = [note for family, values, name in columns for note in family.notes(values, name)]
        return notes + [note for layer in self.layers for note in layer.notes(layout, self.responses)]

    def doubts(self, draws: Draws) -> list[str]:
        """List any signs in the draws that a layer does not suit the data."""
        return [doubt for layer in self.layers for doubt in layer.doubts(draws)]

    def monitored(self, draws: Draws) -> dict[str, np.ndarray]:
        """Return what the verdict should judge besides coefficients and inclusions, indexed by (chain, draw, ...)."""
        rows, columns = np.triu_indices(len(self.families))
        has_unit_variance = self.shares_scale.sum(1) == 1
        varies = (rows != columns) | ~has_unit_variance[rows]
        found = {"the error covariance": draws["error_cov"][..., rows[varies], columns[varies]]}
        if self.fixes_covariance:  # it then follows the effects
            found = {}
        found |= {f"the {name.replace('_', ' ')}": draws[name] for name in self.recorded}
        return found | {label: values for layer in self.layers for label, values in layer.monitored(draws).items()}

    def describe(self, draws: Draws) -> str:
        """Describe the error model in plain words."""
        return self.error_model.describe(draws)


def _choices(families: list[Family], layout: Layout) -> tuple[tuple[int, ...], ...]:
    """Group the multinomial equations: those from one variable together, and any others by their side of the model."""
    source = {column: name for name, _, columns in layout.names.choices for column in columns}
    found: dict[Any, list[int]] = {}
    for index, (name, family) in enumerate(zip(layout.equations, families, strict=True)):
        if family.is_choice:
            found.setdefault(source.get(name, index < layout.outcomes), []).append(index)
    return tuple(map(tuple, found.values()))


def _offset_column(family: Family, rows: Float[Array, "rows width"], layout: Layout) -> int | None:
    """Find the place in the design of a family's offset, if it has one."""
    if (name := family.offset) is None:
        return None
    if name not in layout.names.controls:
        raise InputError(
            f"{family.text!r} needs {name!r} among the controls. Add the logarithm of the exposure to them, and name "
            f"that term. {nearest(name, layout.names.controls)}"
        )
    column = layout.columns.index(name)
    if is_known(rows) and (largest := np.abs(rows[:, column]).max()) > _LARGEST_OFFSET:
        raise InputError(f"{name!r} reaches {largest:g}, so it is no logarithm. Name the log of the exposure instead.")
    return column


def _stored(families: Iterable[Family]) -> tuple[str | Family, ...]:
    """Keep each family by name where that says all. A user's family has no name that could be looked up."""
    return tuple(family.text if type(family) in FAMILIES and not vars(family) else family for family in families)


def family_text(family: str | Family) -> str:
    """Spell a family as `families=` and the command line take it back."""
    return family if isinstance(family, str) else family.text
