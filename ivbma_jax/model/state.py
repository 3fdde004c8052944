"""The sampler's state as users see it, in the data's units."""

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int


class Latent(eqx.Module):
    """What families with latent responses add to the state.

    Attributes:
        responses: [y, X] with their latent values, where a probit's error has variance 1.
        working_sd: the error sd at which the sampler works on each probit equation; 1 for the others.
        parameters: for each equation, its family's own, such as cut points, or None. Empty if no family has any.
    """

    responses: Float[Array, "observations equations"]
    working_sd: Float[Array, " equations"]
    parameters: tuple[Float[Array, " own"] | None, ...] = ()


class Mixture(eqx.Module):
    """The components of `errors="mixture"`.

    Attributes:
        means: about the mixture's own mean, which is part of the intercepts.
        centre: that mean, measured from the centre of the components' prior.
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "components equations"]
    covs: Float[Array, "components equations equations"]
    centre: Float[Array, " equations"]
    concentration: Float[Array, ""]
    endogeneity_factors: Float[Array, " components"]


class Effects(eqx.Module):
    """Fixed effects that are drawn in the chain, for every level of each absorbed factor in turn.

    Attributes:
        values: in the reduced form: the outcome's include what passes through a Gaussian endogenous variable's.
        means: the mean of each factor's effects, and `covs` their covariance.
        totals: the effects as they add to the fit of the demeaned columns. The first factor's hold the overall mean.
        sampled_levels: the few levels, consecutive from a random one, whose totals are recorded.
    """

    values: Float[Array, "levels equations"]
    means: Float[Array, "factors equations"]
    covs: Float[Array, "factors equations equations"]
    totals: Float[Array, "levels equations"]
    sampled_levels: Int[Array, " sampled"]


class InstrumentCorrelation(eqx.Module):
    """How alike the first stages' coefficients on the instruments are, where the prior learns that.

    Attributes:
        matrix: their prior correlation between first stages.
        common: the part of the standardised coefficients that carries that correlation, in an orthonormal basis of
            the instruments. It is zero in the controls' places.
    """

    matrix: Float[Array, "endogenous endogenous"]
    common: Float[Array, "endogenous first_stage_terms"]


class State(eqx.Module):
    """One draw. The data and the prior's numbers may change between steps; latent responses keep one value a row.

    Terms are ordered as in `model.layout.outcome_terms` and `model.layout.first_stage_terms`. With several outcomes,
    their fields have a row for each.

    Attributes:
        outcome_coef: the paper's ρ = (β, γ), zero where excluded.
        outcome_included: its L.
        first_stage_coef: its λ = (τ, δ), a row for each endogenous variable.
        first_stage_included: its M.
        error_cov: Σ, outcomes first. For Student t errors it is the scale matrix.
        endogeneity_factor: the variance factor that gives φ its t prior.
        g_factor: the learnt multiple of each equation's prior variance. Under the default prior it acts on a first
            stage's instruments, and under `g_prior="hyper"` on all coefficients. Otherwise it is 1.
        error_df: the degrees of freedom of Student t errors.
        overdispersion: what multiplies the variance of an outcome's summary statistics.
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

    def named_leaves(self) -> dict[str, Array]:
        """The arrays in PyTree order, under names such as "outcome_coef" and "mixture_means"."""
        paths = jax.tree.leaves_with_path(self)
        return {jax.tree_util.keystr(path, simple=True, separator="_"): leaf for path, leaf in paths}


class Info(eqx.Module):
    """What a step reports and the next one does not need.

    Attributes:
        outcome_probability: each term's inclusion probability given the rest of the state. Its mean over
            draws is the Rao-Blackwellised inclusion probability.
        flips: how many inclusions differ from the previous state's.
        finite: false if the new state holds NaN or infinity.
    """

    outcome_probability: Float[Array, "*outcomes outcome_terms"]
    first_stage_probability: Float[Array, "endogenous first_stage_terms"]
    flips: Array
    finite: Bool[Array, ""]
