"""The paper's numbers. Tests that need its data skip unless those are at hand; none downloads them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ivbma_jax as ivb
from ivbma_jax.studies import datasets, figures, reproduce
from ivbma_jax.studies.published import published

SHARED = Path(__file__).resolve().parents[3] / "shared"
INDEX = ["equation", "variable"]
REFERENCE_DRAWS = 792_000
# The reference's sampler is taken to be no more efficient than single flips: effective draws per iteration.
REFERENCE_EFFICIENCY = 0.0114


@pytest.fixture
def real_data(monkeypatch):
    folder = Path(os.environ.get("IVBMA_DATA") or SHARED / "data")
    if not all(any(folder.glob(f"{name}.*")) for name in datasets.APPLICATIONS):
        pytest.skip("the paper's data are not shipped: set IVBMA_DATA to their folder")
    monkeypatch.setenv("IVBMA_DATA", str(folder))


@pytest.mark.slow
def test_growth_matches_the_reference_posterior(real_data):
    file = SHARED / "paper" / "growth_posterior.csv"
    if not file.exists():
        pytest.skip("the reference posterior, ../shared/paper/growth_posterior.csv, is absent")
    formula = datasets.APPLICATIONS["growth"].formula
    ours = ivb.fit(formula, datasets.load("growth"), prior="paper", draws=8000).summary()
    theirs = pd.read_csv(file, index_col=INDEX)
    assert set(ours.index) == set(theirs.index) == set(published("growth").index)
    ours, their_ess = ours.loc[theirs.index], REFERENCE_DRAWS * REFERENCE_EFFICIENCY

    error = np.sqrt(ours["pip_mcse"] ** 2 + ours["pip"] * (1 - ours["pip"]) / their_ess)
    assert ((ours["pip"] - theirs["pip"]).abs() <= 4 * error + 5e-4).all()
    common = theirs["pip"] > 0.05
    error = theirs["sd"] * np.sqrt(1 / ours["ess"] + 1 / their_ess)
    assert ((ours["mean"] - theirs["mean"]).abs() <= 4 * error + 5e-4)[common].all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_margarine_has_the_published_model_sizes(real_data, tmp_path):
    text = reproduce.reproduce("margarine", tmp_path)
    sizes = pd.read_csv(tmp_path / "margarine_model_size.csv", index_col="equation")
    assert sizes["mean"].to_dict() == pytest.approx({"LogShare": 6.30, "LogPrice": 11.08}, abs=0.03)
    assert (4 * sizes["mcse"] < 0.03).all()

    table = pd.read_csv(tmp_path / "margarine_comparison.csv", index_col=INDEX)
    assert table["pip_published"].to_dict() == published("margarine")["pip"].to_dict()
    assert table.loc[("LogShare", "LogPrice"), "median"] == pytest.approx(-2.161, abs=0.02)
    assert {file.name for file in tmp_path.glob("*.png")} == {
        "margarine_densities.png",
        "margarine_model_size.png",
    }
    assert all(file.name in text for file in tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.optimised
def test_the_simulation_matches_the_published_tables(tmp_path):
    reproduce.reproduce("simulation", tmp_path)
    table = pd.read_csv(tmp_path / "simulation_comparison.csv", index_col=INDEX)
    gaps = pd.read_csv(tmp_path / "simulation_largest_gaps.csv", index_col="column")["gap"]
    theirs = published("simulation")
    assert table["true"].to_dict() == theirs["true"].to_dict()
    for column, tolerance in (("iv", 0.04), ("ivbma", 0.04), ("pip_median", 0.03)):
        gap = (table[column] - theirs[column]).abs().max()
        assert gap < tolerance
        assert gaps[column] == pytest.approx(gap, abs=1e-4)
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_density_estimate_recovers_a_normal():
    count = 200_000
    grid, density = figures.density(np.random.default_rng(0).normal(3, 2, count))
    bandwidth = 0.9 * 2 * count**-0.2
    expected = norm.pdf(grid, 3, np.hypot(2, bandwidth))
    error = np.sqrt(expected.max() / (2 * np.sqrt(np.pi) * count * bandwidth))
    np.testing.assert_allclose(density, expected, atol=5 * error)


def test_running_sizes_are_means_so_far():
    figure = figures.running_sizes({"y": np.array([[2, 4, 9], [1, 1, 4]])}, pd.Series({"y": 3.0}))
    first, second, _ = figure.axes[0].lines
    assert first.get_xydata().tolist() == [[1, 2], [2, 3], [3, 5]]
    assert second.get_ydata().tolist() == [1, 1, 2]


def test_an_unknown_part_gets_a_suggestion(tmp_path):
    with pytest.raises(ivb.InputError, match="Did you mean 'growth'"):
        reproduce.reproduce("grwth", tmp_path)
