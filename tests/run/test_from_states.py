"""A user's own chains, made into a fit."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.model.state import Acceptance
from ivbma_jax.sampler.acceptance import metropolis_moves


@pytest.fixture(scope="module")
def arrays(make_frame):
    rows = make_frame(rows=60)  # those of `sampled`
    return [rows[names].to_numpy() for names in ("y", "x", ["z1", "z2"], ["w1", "w2"])]


@pytest.fixture(scope="module")
def run(arrays, sampled):
    """The model, with the states and infos that a fit's four chains went through."""
    draws = sampled.draws
    fields = ("outcome_coef", "outcome_included", "first_stage_coef", "first_stage_included", "error_cov")
    ones = np.ones(sampled.shape)
    states = ivb.State(*(draws[name] for name in fields), ones, np.dstack([ones, draws["instrument_scale"] ** 2]))
    moves = enumerate(metropolis_moves(sampled.model))
    counts = {move: Acceptance(draws["proposed"][..., at], draws["accepted"][..., at]) for at, move in moves}
    infos = ivb.Info(draws["outcome_probability"], draws["first_stage_probability"], draws["flips"], ones > 0, counts)
    with jax.enable_x64(True):
        return ivb.Model.from_arrays(*arrays), states, infos


def test_own_chains_give_what_fit_gives(run, sampled):
    model, states, infos = run
    with_infos, without = ivb.Fit.from_states(states, model, infos=infos), ivb.Fit.from_states(states, model)
    np.testing.assert_allclose(with_infos.summary(), sampled.summary())
    np.testing.assert_allclose(with_infos.draws["instrument_scale"], sampled.draws["instrument_scale"])
    assert with_infos.convergence.ess == without.convergence.ess == sampled.convergence.ess
    pd.testing.assert_series_equal(with_infos.acceptance(), sampled.acceptance())
    np.testing.assert_allclose(without.summary().loc["Y", "pip"], states.outcome_included.mean((0, 1)))
    np.testing.assert_array_equal(without.draws["flips"][:, 1:], infos.flips[:, 1:])
    np.testing.assert_allclose(without.data.reduction.factor, sampled.data.reduction.factor)
    assert without.acceptance().empty
    assert ivb.mixing(states).r_hat.error_cov.shape == (2, 2)


def test_the_fit_is_saved_and_reported_but_not_extended(run, tmp_path):
    model, states, _ = run
    fit = ivb.Fit.from_states(states, model)
    fit.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(fit.to_arviz().posterior["error_cov"], states.error_cov)
    with warnings.catch_warnings(action="error", category=ivb.DataWarning):  # as for a part that could not be made
        fit.report(tmp_path / "report.html")
    with pytest.raises(ivb.InputError, match="your own chains"):
        loaded.extend(10)


def test_the_verdict_nests_only_the_starts_that_are_stated(run):
    model, states, _ = run
    pieces = jax.tree.map(lambda leaf: leaf.reshape(200, 20, *leaf.shape[2:]), states)
    with pytest.warns(ivb.ConvergenceWarning, match="Run your chains for longer"):
        assert not ivb.Fit.from_states(pieces, model).convergence.nested
    with warnings.catch_warnings(action="ignore", category=ivb.ConvergenceWarning):
        assert ivb.Fit.from_states(pieces, model, starts=4).convergence.nested


def test_changed_data_are_the_fits_data(run, arrays):
    model, states, _ = run
    with jax.enable_x64(True):
        shifted = model.with_data(y=arrays[0] + 1)
    np.testing.assert_array_equal(ivb.Fit.from_states(states, shifted).data.y, arrays[0] + 1)


def test_swapped_axes_are_noticed(run):
    model, states, _ = run
    with warnings.catch_warnings(record=True, action="always") as caught:
        ivb.Fit.from_states(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), states), model)
    assert any("look like 4 chains of 1,000" in str(warning.message) for warning in caught)


def test_states_that_cannot_be_trusted_are_refused(run):
    model, states, infos = run
    for given, message in [
        (jax.tree.map(lambda leaf: leaf[0], states), "For a single chain"),
        (jax.tree.map(lambda leaf: leaf[[0, 1, 0]], states), "copies of each other"),
        (dataclasses.replace(states, outcome_coef=states.outcome_coef[..., 1:]), "outcome_coef has the shape"),
        ((states, infos), "as infos="),
    ]:
        with pytest.raises(ivb.InputError, match=message):
            ivb.Fit.from_states(given, model)
    with pytest.raises(ivb.InputError, match="Discard the same steps"):
        ivb.Fit.from_states(states, model, infos=jax.tree.map(lambda leaf: leaf[:, 1:], infos))
    with jax.enable_x64(True), pytest.raises(ivb.InputError, match="no longer knows its Prior"):
        ivb.Fit.from_states(states, dataclasses.replace(model, slab=model.with_prior(ivb.Prior(slab_scale=2)).slab))
    broken = states.error_cov.copy()
    broken[2, 7:] = np.nan
    with pytest.raises(ivb.SamplingError, match="chain 2, from draw 7"):
        ivb.Fit.from_states(dataclasses.replace(states, error_cov=broken), model)
