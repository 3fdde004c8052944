"""`ivbma reproduce`: the paper's tables beside the published values, and its figures."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Real

from ivbma_jax.api import fit
from ivbma_jax.errors import ConvergenceWarning, InputError, nearest
from ivbma_jax.result import Fit
from ivbma_jax.run.mixing import mixing
from ivbma_jax.studies import datasets, figures
from ivbma_jax.studies.published import beside_published
from ivbma_jax.studies.simulation import simulation_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = (*datasets.APPLICATIONS, "simulation")
# For each of eight chains. Every inclusion probability and mean model size then has an error under 0.005.
DRAWS = 12_500
_TRACED_CHAINS = 50
_DENSITIES = {
    "growth": ("RuleofLaw", "Integration", "Lat_Am", "PolicyOpen"),
    "margarine": ("LogPrice", "Feature", "Display", "Brand4"),
}
_PUBLISHED_SIZES = {"LogShare": 6.30, "LogPrice": 11.08}


class Reproduction(NamedTuple):
    """The tables and figures of one part of the paper.

    Attributes:
        tables: by the stems of their files. `tables["comparison"]` is the paper's table.
        figures: by the stems of their files.
    """

    tables: dict[str, pd.DataFrame]
    figures: dict[str, "Figure"]


def reproduce(part: str, folder: str | os.PathLike, *, seed: int = 0) -> str:
    """Reproduce one part of the paper, and write its tables and figures to a folder.

    Args:
        part: "growth", "margarine" or "simulation".
        folder: where the CSV and PNG files go. It is made if need be.
        seed: the same seed gives the same results.

    Returns:
        The tables as text, and the names of the files.

    Raises:
        InputError: if the part is unknown, or its data cannot be loaded.
    """
    if part not in PARTS:
        raise InputError(f"The paper has no part {part!r}. {nearest(part, PARTS)}")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    result = simulation(seed=seed) if part == "simulation" else application(part, seed=seed)
    blocks, files = [], []
    for name, table in result.tables.items():
        files.append(f"{part}_{name}.csv")
        table.to_csv(folder / files[-1], float_format="%.6g")
        blocks.append(f"{name.replace('_', ' ').capitalize()}\n{_for_terminal(table)}")
    for name, figure in result.figures.items():
        files.append(f"{part}_{name}.png")
        figure.savefig(folder / files[-1], dpi=150)
    return "\n\n".join([*blocks, f"Wrote {', '.join(files)} to {folder}"])


def application(name: str, *, seed: int = 0, draws: int = DRAWS, progress: bool = True) -> Reproduction:
    """Fit IVBMA and IV to one of the paper's data sets, under the paper's prior.

    Args:
        name: "growth" or "margarine".
        seed: the same seed gives the same results.
        draws: the number kept from each chain.
        progress: show a bar in terminals and notebooks.

    Returns:
        The tables "comparison", "largest_gaps" and "model_size", and the figures "densities" and "model_size".

    Raises:
        InputError: if the name is unknown, or the data cannot be loaded.

    Example:
        ```python
        from ivbma_jax.studies.reproduce import application

        application("growth").tables["comparison"]
        ```
    """
    data, formula = datasets.load(name), datasets.APPLICATIONS[name].formula
    ivbma, iv = (
        fit(formula, data, prior="paper", average=average, draws=draws, seed=seed, progress=progress)
        for average in (True, False)
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the start is the subject
        traced = fit(
            formula,
            data,
            prior="paper",
            chains=_TRACED_CHAINS,
            warmup=0,
            draws=max(draws // 5, 1),
            seed=seed,
            progress=progress,
        )
    summary, sizes = ivbma.summary(), _mean_sizes(ivbma)
    comparison = beside_published(summary, name)
    return Reproduction(
        {
            "comparison": comparison.join(summary["pip_mcse"]),
            "largest_gaps": _largest_gaps(comparison),
            "model_size": sizes,
        },
        {
            "densities": figures.densities(ivbma, iv, _DENSITIES[name]),
            "model_size": figures.running_sizes(_sizes(traced, "included"), sizes["mean"]),
        },
    )


def simulation(*, seed: int = 0, replicates: int = 200, progress: bool = True) -> Reproduction:
    """Run the paper's simulation study.

    Args:
        seed: fixes the data and the draws.
        replicates: the number of data sets.
        progress: show a bar in terminals and notebooks.

    Returns:
        The tables "comparison", "largest_gaps", "accuracy" and "effect", and the figures "inclusion" and "errors".
    """
    study = simulation_study(replicates, seed=seed, progress=progress)
    summary = study.summary()
    comparison = beside_published(summary, "simulation").drop(columns="true_published")
    scores = summary.filter(regex="mse|coverage")
    kinds = np.where(summary["true"] == 0, "zero", "not zero")
    return Reproduction(
        {
            "comparison": comparison.join(scores),
            "largest_gaps": _largest_gaps(comparison),
            "accuracy": scores.groupby(["equation", pd.Index(kinds, name="truth")], sort=False).mean(),
            "effect": study.effects(),
        },
        {"inclusion": figures.inclusion_ranges(comparison), "errors": figures.errors(summary)},
    )


def _sizes(result: Fit, kind: str) -> dict[str, Real[np.ndarray, "chains draws"]]:
    """Return each draw's model size by equation, as the sum of its "included" or of its "probability"."""
    outcome, first_stages = (result.draws[f"{side}_{kind}"].sum(-1) for side in ("outcome", "first_stage"))
    return dict(zip(result.layout.equations, [outcome, *np.moveaxis(first_stages, -1, 0)], strict=True))


def _mean_sizes(result: Fit) -> pd.DataFrame:
    """Tabulate each equation's posterior mean size, with its Monte Carlo error and any published value."""
    sizes = _sizes(result, "probability")
    moments = mixing(np.stack(list(sizes.values()), -1))
    table = pd.DataFrame({"mean": moments.mean, "mcse": moments.mcse}, pd.Index(sizes, name="equation"))
    return table.assign(mean_published=pd.Series(_PUBLISHED_SIZES)).dropna(axis="columns", how="all")


def _largest_gaps(comparison: pd.DataFrame) -> pd.DataFrame:
    """Find, for each published column, the row where ours is furthest from it."""
    rows = {}
    for name in comparison:
        if f"{name}_published" in comparison:
            ours, theirs = comparison[name], comparison[f"{name}_published"]
            worst = (ours - theirs).abs().idxmax()
            rows[name] = (*worst, ours[worst], theirs[worst], abs(ours[worst] - theirs[worst]))
    columns = ["equation", "variable", "ours", "published", "gap"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("column")


def _for_terminal(table: pd.DataFrame) -> str:
    """Format a table as text. The simulation's last columns do not fit, and are in its file alone."""
    if "pip_median_published" in table:
        table = table.loc[:, :"pip_median_published"]
    places = 4 if table.columns.str.endswith(("mse", "mcse")).any() and "pip" not in table else 3
    shown = table.rename(columns=lambda name: "(paper)" if name.endswith("_published") else name)
    return shown.to_string(float_format=lambda value: f"{value:z.{places}f}", na_rep="")
