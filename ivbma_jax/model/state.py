"""The sampler's state as users see it, in the data's units."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ivbma_jax.equations.parameters import DirectEffects, InstrumentCorrelation
from ivbma_jax.likelihood.layers.fixed_effects import Effects
from ivbma_jax.likelihood.layers.mixture import Mixture

_FIELDS_OF_LAYERS = ("error_df", "mixture", "effects", "overdispersion")


class Latent(eqx.Module):
    """What families with latent responses add to the state.

    Attributes:
        responses: [y, X] with their latent values, where a probit's error has variance 1.
        working_sd: the error sd at which the sampler works on each probit equation; 1 for the others.
        parameters: for each equation, its family's parameters, such as cut points, or None. Empty if no family has any.
    """

    responses: Float[Array, "observations equations"]
    working_sd: Float[Array, " equations"]
    parameters: tuple[Float[Array, " parameters"] | None, ...] = ()


class State(eqx.Module):
    """One draw of every parameter, in the data's units. `init` makes the first, and `step` each next one.

    Terms are ordered as in `model.layout.outcome_terms` and `model.layout.first_stage_terms`. With several outcomes,
    their fields have a row for each. A field that the model does not use is None. The data and the prior's numbers
    may change between steps, but latent responses keep one value a row.

    Attributes:
        outcome_coef: the paper's ρ = (β, γ), zero where excluded.
        outcome_included: which terms are in the outcome equation; the paper's L.
        first_stage_coef: the paper's λ = (τ, δ), with a row for each endogenous variable.
        first_stage_included: which terms are in each first stage; the paper's M.
        error_cov: Σ, outcomes first. For Student t errors it is the scale matrix. Under a prior on exogeneity, a
            variable is exogenous where its covariances with the outcomes' errors are exactly zero.
        endogeneity_factor: the variance factor that gives φ its t prior.
        g_factor: the learnt multiple of each equation's prior variance. Under the default prior it acts on a first
            stage's instruments, and under `g_prior="hyper"` on all coefficients. Otherwise it is 1.
        error_df: the degrees of freedom of Student t errors.
        latent: the latent responses, if a family has them.
        mixture: the components of `errors="mixture"`.
        effects: the fixed effects, if they are drawn.
        overdispersion: what multiplies the variance of an outcome's summary statistics.
        instrument_correlation: how alike the first stages' coefficients are, if that is learnt.
        layers: what any further layers keep, by name.
        direct_effects: the mean and the scale of doubtful instruments' direct effects, if those are learnt.

    Example:
        ```python
        state = ivb.init(key, model)
        effect = state.outcome_coef[0]  # the endogenous variables come first
        wider = dataclasses.replace(state, error_cov=2 * state.error_cov)
        ```
    """

    outcome_coef: Float[Array, "*outcomes outcome_terms"]
    outcome_included: Bool[Array, "*outcomes outcome_terms"]
    first_stage_coef: Float[Array, "endogenous first_stage_terms"]
    first_stage_included: Bool[Array, "endogenous first_stage_terms"]
    error_cov: Float[Array, "equations equations"]
    endogeneity_factor: Float[Array, ""]
    g_factor: Float[Array, " equations"]
    error_df: Float[Array, ""] | None = None
    latent: Latent | None = None
    mixture: Mixture | None = None
    effects: Effects | None = None
    overdispersion: Float[Array, ""] | None = None
    instrument_correlation: InstrumentCorrelation | None = None
    layers: dict[str, Any] | None = None
    direct_effects: DirectEffects | None = None

    def of_layer(self, name: str | None) -> Any:
        """Look up what a layer has stored.

        Args:
            name: the layer's `state_name`, or None if it keeps nothing.

        Returns:
            The field of that name, or else that entry of `layers`. None if the name is None.

        Raises:
            KeyError: if there is no such field or entry.
        """
        if name is None:
            return None
        return getattr(self, name) if name in _FIELDS_OF_LAYERS else (self.layers or {})[name]

    def with_layers(self, stored: Mapping[str, Any]) -> "State":
        """Put in what the layers have stored.

        Args:
            stored: what each layer keeps, by its `state_name`.

        Returns:
            A copy with those fields set. The entries that have no field replace `layers`.
        """
        fields = {name: value for name, value in stored.items() if name in _FIELDS_OF_LAYERS}
        others = {name: value for name, value in stored.items() if name not in fields}
        return dataclasses.replace(self, **fields, layers=others or None)

    def named_leaves(self) -> dict[str, Array]:
        """List the state's arrays.

        Returns:
            The arrays in PyTree order, under names such as "outcome_coef" and "mixture_means".
        """
        paths = jax.tree.leaves_with_path(self)
        return {jax.tree_util.keystr(path, simple=True, separator="_"): leaf for path, leaf in paths}


class Acceptance(NamedTuple):
    """How many proposals a Metropolis move made in a step, and how many of them it accepted.

    Attributes:
        proposed: the number of proposals, which is 0 in a step that skips the move.
        accepted: the number that were accepted.

    Example:
        ```python
        jumps = infos.acceptance["jump"]  # from many steps, stacked by `jax.lax.scan`
        rate = jumps.accepted.sum() / jumps.proposed.sum()
        ```
    """

    proposed: Int[Array, ""]
    accepted: Int[Array, ""]

    @classmethod
    def of(cls, accepted: Bool[Array, "*moves"], proposed: Bool[ArrayLike, "*#moves"] = True) -> "Acceptance":
        """Count some proposals.

        Args:
            accepted: whether each was accepted.
            proposed: whether each was made at all. One that was not made is not counted.

        Returns:
            The counts.
        """
        proposed = jnp.broadcast_to(proposed, jnp.shape(accepted))
        return cls(proposed.sum(dtype=jnp.int32), (accepted & proposed).sum(dtype=jnp.int32))

    @classmethod
    def total(cls, counts: Iterable["Acceptance"]) -> "Acceptance":
        """Add up some counts.

        Args:
            counts: any number of them. Each may hold arrays, which are summed too.

        Returns:
            The totals.
        """
        counts = list(counts)
        proposed = sum((count.proposed.sum(dtype=jnp.int32) for count in counts), jnp.int32(0))
        accepted = sum((count.accepted.sum(dtype=jnp.int32) for count in counts), jnp.int32(0))
        return cls(proposed, accepted)

    @property
    def rate(self) -> Float[Array, ""]:
        """The share that was accepted, or 0 if nothing was proposed. Over many steps, divide the sums instead."""
        return self.accepted / jnp.maximum(self.proposed, 1)


class Info(eqx.Module):
    """What a step reports and the next one does not need.

    Attributes:
        outcome_probability: each term's inclusion probability given the rest of the state. Its mean over
            draws is the Rao-Blackwellised inclusion probability.
        first_stage_probability: the same for each first stage.
        flips: how many inclusions differ from the previous state's.
        finite: false if the new state holds NaN or infinity.
        acceptance: an `Acceptance` for each Metropolis move that this model makes, under a name such as "jump".

    Example:
        ```python
        state, info = ivb.step(key, state, model)
        probabilities = dict(zip(model.layout.outcome_terms, info.outcome_probability))
        ```
    """

    outcome_probability: Float[Array, "*outcomes outcome_terms"]
    first_stage_probability: Float[Array, "endogenous first_stage_terms"]
    flips: Array
    finite: Bool[Array, ""]
    acceptance: dict[str, Acceptance] = eqx.field(default_factory=dict)
