"""Models from formulas, from weighted rows and in single precision. Absent rows' sampling is in test_geweke."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


def arrays(frame):
    return [frame[columns].to_numpy() for columns in ("y", "x", ["z1", "z2"], ["w1", "w2"])]


def numbers(model):
    """All that a step reads of a model, other than its rows."""
    columns = model.columns
    products = [columns.gram, columns.design.T @ columns.responses, columns.responses.T @ columns.responses]
    of_data = [] if model.likelihood.needs_rows else products
    return jax.tree.leaves([of_data, columns.count, model.units, model.space, model.slab, model.error_prior])


def assert_same(one, other):
    for ours, theirs in zip(numbers(one), numbers(other), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight"}, {"absorb": "unit", "cluster": "unit"}, {"robust": True, "weights": "weight"}]
)
def test_a_formula_gives_the_model_that_fit_samples(formula, frame, options):
    frame = frame.assign(unit=np.arange(200) // 5, weight=1 + np.arange(200) % 3)
    model = ivb.Model.from_formula(formula, frame, prior="paper", **options)
    sampled = Settings.parse(prior="paper").model(from_formula(formula, frame, **options))
    assert_same(model, sampled)
    assert_same(dataclasses.replace(model, columns=model.columns_of_rows()), sampled)
    assert model.layout == sampled.layout and "w1" in model.layout.outcome_terms
    assert model.likelihood.fixes_covariance == bool(options.keys() & {"cluster", "robust"})
    if model.likelihood.fixes_covariance:
        with pytest.raises(ivb.InputError, match="with_data is not supported"):
            model.with_data(y=frame.y)
    else:
        assert_same(model.with_data(y=frame.y), model)


def test_a_formula_warns_and_refuses_by_name(formula, frame):
    with pytest.warns(ivb.DataWarning, match="redundant") as caught:
        ivb.Model.from_formula(formula, frame.assign(w2=frame.w1))
    assert caught[0].filename == __file__
    with pytest.raises(ivb.InputError, match="a Model runs none"):
        ivb.Model.from_formula(formula, frame, chains=2)
    with pytest.raises(ivb.InputError, match="cluster"):
        ivb.Model.from_formula(formula, frame, clusters="w1")


@settings(max_examples=15)
@given(st.integers(0, 100), st.sampled_from([{}, {"errors": "t"}, {"families": {"y": "count"}}]))
def test_a_row_of_weight_zero_is_absent(formula, rows, seed, options):
    rng = np.random.default_rng(seed)
    frame = rows.assign(y=rng.poisson(3, 60) * 1.0, weight=rng.uniform(0.5, 4, 60) * (rng.random(60) < 0.7))
    present = ivb.Model.from_formula(formula, frame[frame.weight > 0], weights="weight", **options)
    options = {"families": {"Y": "count"}} if "families" in options else options
    assert_same(ivb.Model.from_arrays(*arrays(frame.where(frame.weight > 0)), weights=frame.weight, **options), present)


def test_unequal_data_sets_stack_under_vmap(formula, rows):
    weights = 2.0 * (np.arange(60) < np.array([[25], [60]]))
    models = jax.jit(jax.vmap(lambda weights: ivb.Model.from_arrays(*arrays(rows), weights=weights)))(weights)
    for index, size in enumerate((25, 60)):
        alone = ivb.Model.from_formula(formula, rows[:size].assign(weight=2), weights="weight")
        assert_same(jax.tree.map(lambda leaf, index=index: leaf[index], models), alone)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (-np.ones(60), {}, "positive numbers"),
        (np.zeros(60), {}, "not all zero"),
        (np.ones(59), {}, "59 rows"),
        (np.ones((60, 2)), {}, "2 columns"),
        (np.arange(60), {"families": {"Y": "ordered"}}, "ordered response 'Y'"),
    ],
)
def test_weights_that_are_refused(rows, weights, options, message):
    with pytest.raises(ivb.InputError, match=message):
        ivb.Model.from_arrays(*arrays(rows.assign(y=np.arange(60) % 3)), weights=weights, **options)


def test_single_precision_warns_only_where_it_would_be_wrong(formula, make_frame):
    frame, year = make_frame(2000), 2000.0 + np.arange(2000) % 20
    years = frame.assign(w1=year, w2=year**2)
    with jax.enable_x64(False):
        for build in (
            lambda data: ivb.Model.from_arrays(*arrays(data)),
            lambda data: ivb.Model.from_formula(formula, data),
        ):
            with pytest.warns(ivb.DataWarning, match="float32.*jax_enable_x64") as caught:
                build(years)
            assert caught[0].filename == __file__
            with warnings.catch_warnings(action="error"):
                assert build(frame).dtype == np.float32
    with warnings.catch_warnings(action="error"):
        ivb.Model.from_arrays(*arrays(years))


def test_fit_stack_takes_weights_and_clusters(make_frame, monkeypatch):
    def stop(problems, *_, **__):
        raise StopIteration([data for data, _ in problems])

    monkeypatch.setattr("ivbma_jax.api.sample_many", stop)
    frames = [make_frame(120, seed) for seed in (1, 2)]
    weights, cluster = (1.0 + np.arange(120) % 2) * (np.arange(120) < [[90], [120]]), [list(np.arange(120) // 3)] * 2
    with pytest.raises(StopIteration) as stopped:
        ivb.fit_stack(*zip(*map(arrays, frames), strict=True), weights=weights, cluster=cluster)
    for data, frame, weight, size in zip(stopped.value.value, frames, weights, (90, 120), strict=True):
        np.testing.assert_array_equal(data.y, frame.y[:size])
        np.testing.assert_array_equal(data.weights, weight[:size])
        np.testing.assert_array_equal(data.clusters[:, 0], np.arange(size) // 3)
        assert not data.notes
    with pytest.raises(ivb.InputError, match="and weights need a first axis"):
        ivb.fit_stack(*zip(*map(arrays, frames), strict=True), weights=weights[0])
