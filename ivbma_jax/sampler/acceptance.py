"""Which Metropolis moves a model's step makes. All other updates are Gibbs draws, which are always accepted."""

from ivbma_jax.likelihood.layers.summaries import has_many_independent_variants
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import Acceptance

Acceptances = dict[str, Acceptance]


def metropolis_moves(model: Model) -> tuple[str, ...]:
    """List the keys of `Info.acceptance`, in the order of the `move` axis of a fit's draws."""
    layout, likelihood, instruments = model.layout, model.likelihood, model.slab.instruments
    families, by_variant = [likelihood.responses[j] for j in likelihood.imputed], goes_variant_by_variant(model)
    is_diffuse = model.error_prior.diffuse is not None
    is_scan = model.kernel == "scan" and not by_variant and not is_diffuse and layout.endogenous > 0
    has_zeros = model.error_prior.variable_log_odds is not None
    is_zellner = model.slab.scales_with_error and max(layout.outcomes, layout.endogenous) > 1
    has_one_covariance = likelihood.errors != "mixture"
    is_made = {
        "flip": model.space.has_moves and model.kernel == "mc3",
        "jump": is_scan and can_jump(model),
        "pair_flip": is_scan and model.space.has_moves,
        "variant_scan": by_variant and model.space.has_moves,
        "covariance": (is_zellner or has_zeros) and not likelihood.fixes_covariance,
        "instrument_scale": instruments is not None and instruments.root is not None,
        "direct_effects": model.slab.direct_effects is not None,
        "working_scale": any(family.has_free_scale for family in families),
        "family_parameters": any(family.parameter and not family.has_link for family in families),
        "noncentred_update": any(family.has_link for family in families),
        "latent_values": any(family.has_link for family in families),
        "joint_update": likelihood.is_latent[layout.outcomes :].any() and has_one_covariance,
        "effects": is_diffuse,
    }
    return tuple(move for move, made in is_made.items() if made)


def goes_variant_by_variant(model: Model) -> bool:
    """Tell whether the default kernel gives way to that for many independent variants, which flips each on its own."""
    choices = model.space.choices
    are_linked = any(links is not None for links in (choices.groups, choices.parents, choices.theories))
    return has_many_independent_variants(model.likelihood.layers) and model.kernel == "scan" and not are_linked


def can_jump(model: Model) -> bool:
    """Tell whether the jump has anything to do: other models to propose, or equations to draw together."""
    return model.space.has_moves or model.block > 1 or model.layout.outcomes > 1


def merge(*parts: Acceptances) -> Acceptances:
    """Add up the counts of each move."""
    moves = dict.fromkeys(move for part in parts for move in part)
    return {move: Acceptance.total(part[move] for part in parts if move in part) for move in moves}
