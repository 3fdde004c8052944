"""The progress bar."""

import sys
from collections.abc import Iterator

import jax


def with_progress(
    iterations: Iterator[int], done: int, total: int, show: bool, label: str = "Sampling"
) -> Iterator[int]:
    """Pass on the iteration counts of `Chains.run`, drawing a bar in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (show and watched and jax.process_index() == 0):
        yield from iterations
        return
    from tqdm import tqdm

    if "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm  # type: ignore[no-redef]

    with tqdm(total=total, initial=done, desc="Compiling", unit="it", leave=False) as bar:
        for iteration in iterations:
            bar.set_description(label, refresh=False)
            bar.update(iteration - bar.n)
            yield iteration
