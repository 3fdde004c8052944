"""Draws from the prior over models, to set beside the posterior.

The rules couple the variables, so their prior inclusion probabilities have no closed form. Most priors can be
drawn from directly, in milliseconds, when a summary first asks. The others need the sampler itself, on data without
information. That runs while a fit is made or loaded, so that reading one never starts a chain.
"""

import warnings
from collections.abc import Iterable

import jax
import numpy as np

from ivbma_jax.errors import ConvergenceWarning
from ivbma_jax.run.callers import user_stacklevel
from ivbma_jax.run.chains.store import Store
from ivbma_jax.run.compiled.loop import Record
from ivbma_jax.run.posterior import Posterior, by_term
from ivbma_jax.run.prior_draws.direct import Proposal, draw_models, find_proposal

_CHAINS = 8
_TARGET_ERROR, _TOLERATED_ERROR = 0.005, 0.02
_MOST_DRAWS = 4096
_MOST_WORK = 2e10  # multiply-adds in sweeps, which is some seconds


def prior_draws(posterior: Posterior) -> Record:
    """Return the prior's inclusions and their probabilities, named and indexed like the posterior's."""
    if not posterior.prior_draws:
        proposal = find_proposal(posterior.model)
        posterior.prior_draws.update(_direct(posterior, proposal) if proposal else _by_chains(posterior))
    return posterior.prior_draws


def prepare_prior(posteriors: Iterable[Posterior]) -> None:
    """Run whatever chains `prior_draws` would need, once for each prior over models."""
    found: dict[tuple, Record] = {}
    for posterior in posteriors:
        if not posterior.prior_draws:
            leaves, structure = jax.tree.flatten(posterior.model.space)
            key = (
                structure,
                posterior.layout,
                # Zellner's prior gives no probability to models that these data make collinear.
                posterior.model.slab.scales_with_error and np.asarray(posterior.model.slab.gram).tobytes(),
                *(leaf.tobytes() for leaf in leaves),
            )
            if key not in found and not find_proposal(posterior.model):
                found[key] = _by_chains(posterior)
            posterior.prior_draws.update(found.get(key, {}))


def _direct(posterior: Posterior, proposal: Proposal) -> Record:
    """Draw independent models, and lay them out as one chain."""
    included, probability = draw_models(posterior.model.space, proposal)
    layout, draws = posterior.layout, {}
    for kind, values in (("included", included[None]), ("probability", probability[None, None].astype(np.float32))):
        outcomes = slice(layout.outcomes) if layout.outcomes > 1 else 0
        draws[f"outcome_{kind}"] = values[:, :, outcomes, : len(layout.outcome_terms)]
        draws[f"first_stage_{kind}"] = values[:, :, layout.outcomes :, layout.endogenous :]
    return draws


def _by_chains(posterior: Posterior) -> Record:
    """Run the sampler without data, until the inclusion probabilities are precise or the work is too much."""
    settings = posterior.settings.replace(chains=_CHAINS, warmup=0, thin=1, seed=0)
    chains = settings.start([posterior.model.without_evidence()])
    store, columns = Store(chains), len(posterior.layout.columns)
    draws = 512 if columns < 50 else 16
    while True:
        store.reserve(draws)
        list(chains.run(draws, store))
        kept = {name: values[:, draws // 4 :] for name, values in store.kept().items()}
        error = by_term(kept, "probability").mean(1).std(0, ddof=1).max() / np.sqrt(_CHAINS)
        size = by_term(kept, "included").sum(-1).mean()
        work = _CHAINS * draws * columns * 2 * size**2 / len(posterior.layout.equations)
        if error < _TARGET_ERROR or draws >= _MOST_DRAWS or work > _MOST_WORK:
            break
        draws *= 2
    if error > _TOLERATED_ERROR:
        message = f"prior_pip has a Monte Carlo error of up to {error:.2f}. The posterior is not affected."
        warnings.warn(message, ConvergenceWarning, stacklevel=user_stacklevel())
    return {name: values.copy() for name, values in kept.items() if name.endswith(("included", "probability"))}
