"""From data and settings to draws, and what to do when a run is cut short."""

import os
import warnings
from collections.abc import Callable, Sequence

import jax

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import ConvergenceWarning, DataWarning, InputError
from ivbma_jax.model.model import Model
from ivbma_jax.options import MOST_ITERATIONS, whole_number
from ivbma_jax.run.callers import user_stacklevel
from ivbma_jax.run.chains.progress import with_progress
from ivbma_jax.run.chains.store import Store
from ivbma_jax.run.duration import quicker_fit
from ivbma_jax.run.length import Length, Verdict, is_stalled
from ivbma_jax.run.many_chains import MOST_WARMUP, warm_up
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.prior_draws.prior_draws import prepare_prior
from ivbma_jax.run.saving.checkpoint import Checkpoint
from ivbma_jax.run.settings import Settings


def sample(
    data: Dataset,
    settings: Settings,
    length: Length,
    *,
    judge: Callable[[Posterior], Verdict] | None = None,
    inspect: Callable[[Model], None] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    earlier: Posterior | None = None,
) -> Posterior:
    """Run one model's chains, from the start, from an `earlier` fit, or from a checkpoint.

    `judge` is needed only if the length has a target. `inspect` sees the model before any chain starts.
    """
    keeper = None if checkpoint is None else Checkpoint(checkpoint)
    model = earlier.model if earlier else settings.model(data)
    if inspect:
        inspect(model)
        for advice in quicker_fit(data, model, settings, length.draws):
            warnings.warn(advice, DataWarning, stacklevel=user_stacklevel())
    settings = settings.suited_to([model])
    if keeper and (earlier := keeper.resume(data, settings, any_warmup=length.adapts_warmup)):
        settings, model = earlier.settings.replace(batch=settings.batch), earlier.model
    chains = settings.start([model])
    if earlier:
        chains.position = earlier.position
    elif length.adapts_warmup:
        list(with_progress(warm_up(chains), 0, MOST_WARMUP, progress, "Warming up"))
        settings = settings.replace(warmup=chains.schedule.warmup)
    store = Store(chains, earlier.draws if earlier else None)
    prior = dict(earlier.prior_draws if earlier else {})

    def so_far(draws: int | None = None) -> Posterior:
        kept = {name: values[:, :draws] for name, values in store.kept().items()}
        return Posterior(data, settings, model, kept, chains.position, prior)

    # A resumed run takes each decision on the draws that the uninterrupted one had, so it ends at the same place.
    total, verdicts = length.draws, {}
    try:
        while True:
            _check_iterations(settings, total)
            store.reserve(total)
            end = settings.schedule.iterations(total)
            for _ in with_progress(chains.run(total, store), chains.iteration, end, progress):
                if keeper and keeper.due:
                    keeper.write(so_far())
            posterior = so_far(total)
            if judge is None or length.target_ess is None:
                break
            verdicts[total] = judge(posterior)
            wanted = length.next_total(verdicts)
            if wanted <= total or (jax.process_count() == 1 and wanted > store.most_draws()):
                break
            total = wanted
        prepare_prior([posterior])
    except KeyboardInterrupt:
        if keeper:
            keeper.write(so_far())
        if chains.draws == 0:
            raise
        message = (
            f"Interrupted after {chains.draws:,} of {total:,} draws per chain. They are kept; "
            "fit.extend(draws) adds more."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=user_stacklevel())
        posterior = so_far()
        prepare_prior([posterior])
        return posterior
    if chains.draws > total:  # the checkpoint was already longer
        posterior = so_far()
    if keeper:
        keeper.write(posterior)
    if judge and verdicts:
        _warn_if_short(length, verdicts, judge(posterior))
    return posterior


def sample_many(problems: Sequence[tuple[Dataset, Settings]], draws: int, *, progress: bool) -> list[Posterior]:
    """Run several models, together where their shapes agree. The settings may differ in the model alone."""
    models = [settings.model(data) for data, settings in problems]
    batches: dict[tuple, list[int]] = {}
    for index, model in enumerate(models):
        batches.setdefault(shape_of(model), []).append(index)
    posteriors = {}
    for indices in batches.values():
        together = [models[index] for index in indices]
        settings = problems[indices[0]][1].suited_to(together)
        _check_iterations(settings, whole_number("draws", draws, 1))
        chains = settings.start(together)
        store = Store(chains)
        store.reserve(draws)
        list(with_progress(chains.run(draws, store), 0, settings.schedule.iterations(draws), progress))
        for place, index in enumerate(indices):
            data, stated = problems[index]
            of_model = slice(place * settings.chains, (place + 1) * settings.chains)
            kept = {name: values[of_model] for name, values in store.kept().items()}
            position = (chains.iteration, {name: leaf[of_model] for name, leaf in chains.position[1].items()})
            posteriors[index] = Posterior(data, stated.replace(dtype=settings.dtype), models[index], kept, position)
    return [posteriors[index] for index in range(len(problems))]


def shape_of(model: Model) -> tuple:
    """Return a key that is equal for models that can run in one batch."""
    leaves, structure = jax.tree.flatten(model)
    return structure, *(leaf.shape for leaf in leaves)


def _warn_if_short(length: Length, verdicts: dict[int, Verdict], final: Verdict) -> None:
    """Say why a run ended before its target. Separate modes need no more than the verdict's own words."""
    total, target = max(verdicts), length.target_ess or 0
    if final.ess >= target or final.modes:
        return
    if is_stalled(verdicts):
        message = (
            f"Stopped at {total:,} draws per chain, since the run was not improving: {final.ess:,.0f} effective draws, "
            f"after {verdicts[min(verdicts)].ess:,.0f} at {min(verdicts):,}. fit.plot_convergence() shows the chains."
        )
    elif length.target_is_stated:
        limit = "max_draws" if total >= length.max_draws else "the memory available"
        message = (
            f"Stopped at {limit}, {total:,} draws per chain, "
            f"with {final.ess:,.0f} effective draws of the {target:,.0f} asked for. Raise max_draws or thin."
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=user_stacklevel())


def _check_iterations(settings: Settings, draws: int) -> None:
    if settings.schedule.iterations(draws + 1) > MOST_ITERATIONS:
        raise InputError(f"A chain can run {MOST_ITERATIONS:,} iterations at most. Lower draws, thin or warmup.")
