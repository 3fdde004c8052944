"""The defaults for one fit. An accelerator gets many short chains, and a warm-up that ends when they have mixed."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.model.padding import padded
from ivbma_jax.run.chains.chains import TRIPS, Chains, Schedule
from ivbma_jax.run.chains.store import Store
from ivbma_jax.run.compiled.devices import has_accelerator, room, visible, working_bytes
from ivbma_jax.run.length import DRAWS, MAX_DRAWS, Length
from ivbma_jax.run.mixing import MOST_R_HAT, RARE, mixing
from ivbma_jax.run.posterior import by_term
from ivbma_jax.run.settings import CHAINS, Settings

MOST_WARMUP = 2048
_MOST_CHAINS = 1024
_WIDE, _WIDE_WARMUP, _WIDE_DRAWS = 100, 200, 400  # columns, and the run that a model with more of them starts with
_WINDOW = 8  # the iterations by which each stage of the warm-up is judged
_MOST_DRIFT = 5  # standard errors, between one stage's means and the next's

Window = Float[np.ndarray, "chains draws terms"]


def plan(data: Dataset, options: Mapping[str, Any], lengths: Mapping[str, Any]) -> tuple[Settings, Length]:
    """Return the settings and the length of one fit, with what the user left open chosen to suit the devices."""
    if not has_accelerator():
        return _for_a_cpu(len(data.names.columns), options, lengths)
    settings, length = Settings.parse(**options), Length.parse(**lengths)
    if options.get("chains") is None and settings.starts is None:
        # One batch holds them all, and stated draws should not fill the host's memory.
        fitting = len(visible()) * room() // working_bytes(padded(settings.model(data)))
        wanted = _MOST_CHAINS if lengths.get("draws") is None else CHAINS * DRAWS // length.draws
        chains = max(min(fitting, wanted, _MOST_CHAINS), CHAINS)
        settings = settings.replace(chains=2 ** (chains.bit_length() - 1))
    if settings.groups is None:
        return settings, length
    # The chains share out the draws that the usual few would make, in whole calls.
    calls = max(CHAINS * DRAWS // settings.chains // TRIPS, 1)
    max_draws = CHAINS * MAX_DRAWS // settings.chains + TRIPS
    length = Length.parse(**lengths, usual=(calls * TRIPS, max_draws))
    return settings, dataclasses.replace(length, adapts_warmup=options.get("warmup") is None)


def _for_a_cpu(columns: int, options: Mapping[str, Any], lengths: Mapping[str, Any]) -> tuple[Settings, Length]:
    """Start a wide model with a short run, since its iterations are costly. It goes on until it meets its target."""
    if columns <= _WIDE or lengths.get("draws") is not None:
        return Settings.parse(**options), Length.parse(**lengths)
    stated = {name: value for name, value in options.items() if value is not None}
    return Settings.parse(**{"warmup": _WIDE_WARMUP} | stated), Length.parse(**lengths, usual=(_WIDE_DRAWS, MAX_DRAWS))


def warm_up(chains: Chains) -> Iterator[int]:
    """Double the warm-up until the starts are forgotten and the means have stopped moving, yielding as `run` does.

    The chains' schedule then has that warm-up, and they go on as they would have if it had been stated.
    """
    thin = chains.schedule.thin
    end, before = TRIPS, None
    try:
        while True:
            chains.schedule = Schedule(end - _WINDOW)
            store = Store(chains)
            store.reserve(_WINDOW)
            yield from chains.run(_WINDOW, store)
            now = by_term(store.kept(), "coef")
            if end >= MOST_WARMUP or (before is not None and have_mixed(before, now, chains.groups)):
                return
            end, before = 2 * end, now
    finally:
        chains.schedule = Schedule(chains.iteration, thin)


def have_mixed(before: Window, now: Window, groups: int | None) -> bool:
    """Tell whether the chains agree with one another now, and with the window before.

    They are judged by whether each coefficient is in and on which side of its median it lies, since some posteriors
    have no variance.
    """
    median = np.median(now, axis=(0, 1))
    old, new = (mixing(np.concatenate([coef != 0, coef > median], axis=-1), groups) for coef in (before, now))
    # In so short a window, the R-hat of small groups would often pass the usual limit by chance.
    limit = max(MOST_R_HAT, np.sqrt(1 + (groups or 0) / len(now)))
    settled = (new.r_hat <= limit) & (np.abs(new.mean - old.mean) <= _MOST_DRIFT * np.hypot(new.mcse, old.mcse))
    is_common = np.abs(new.mean - 0.5) <= 0.5 - RARE
    return bool(settled[is_common].all())
