import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings

FORMULA = "y ~ w0 + w1 + w2 + w3 + region + [x ~ z]"


def confounded(seed=0, rows=600):
    """The region and w1 move the instrument."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 4))).add_prefix("w").assign(region=rng.choice(list("abcd"), rows))
    z = frame.w1 + (frame.region == "b") + rng.normal(size=rows)
    return frame.assign(z=z, x=z + frame.w2 + rng.normal(size=rows), y=rng.normal(size=rows))


def kept(frame, formula=FORMULA, field="needed", cluster=None, **prior):
    model = Settings.parse(prior=ivb.Prior(**prior)).model(from_formula(formula, frame, cluster=cluster))
    assert model.space.forced[:, model.space.needed].all()
    return {name.split("[")[0] for name in np.array(model.layout.columns)[getattr(model.space, field)]}


def test_whole_terms_that_predict_the_instrument_are_kept():
    assert kept(confounded()) == {"w1", "region"}
    assert kept(confounded(), keep_needed_controls=False) == set()
    assert kept(confounded(), always=["w1"]) == {"region"}


@given(st.permutations(["w0", "w1", "w2", "w3", "region"]), st.floats(-6, 6), st.integers(0, 100))
def test_order_units_and_the_outcome_do_not_matter(controls, power, seed):
    frame = confounded().assign(y=np.random.default_rng(seed).normal(size=600))
    frame = frame.assign(w1=10**power * (frame.w1 + 50), z=3 - frame.z / 10**power)
    assert kept(frame, f"y ~ {' + '.join(controls)} + [x ~ z]") == {"w1", "region"}


def test_predictors_that_pay_only_together_are_kept():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(500, 30))).add_prefix("w")
    z = frame.sum(axis=1) / 30**0.5 + rng.normal(size=500)
    formula = f"y ~ {' + '.join(frame)} + [x ~ z]"
    assert len(kept(frame.assign(z=z, x=z + rng.normal(size=500), y=rng.normal(size=500)), formula)) >= 25


@pytest.mark.parametrize(("rows", "controls"), [(80, 45), (50, 120)])
def test_idle_controls_are_seldom_kept(rows, controls):
    rng, counts = np.random.default_rng(0), []
    for _ in range(20):
        z, w = rng.normal(size=(rows, 2)), rng.normal(size=(rows, controls))
        counts.append(
            ivb.Model.from_arrays(rng.normal(size=rows), z.sum(1) + rng.normal(size=rows), z, w).space.needed.sum()
        )
    assert np.mean(counts) < 0.5


def test_chance_correlations_between_clusters_do_not_count():
    rng, group, plain, clustered = np.random.default_rng(0), np.arange(1000) // 25, [], []
    for _ in range(10):
        frame = pd.DataFrame(rng.normal(size=(40, 6))[group] + rng.normal(size=(1000, 6)), columns=[*"abcdez"])
        frame = frame.assign(x=frame.z + rng.normal(size=1000), y=rng.normal(size=1000), group=group)
        plain.append(len(kept(frame, "y ~ a + b + c + d + e + [x ~ z]")))
        clustered.append(len(kept(frame, "y ~ a + b + c + d + e + [x ~ z]", cluster="group")))
    assert sum(plain) > 8 and sum(clustered) <= 2


@pytest.mark.parametrize(
    ("prior", "overruled"),
    [
        ({"variable_inclusion": {"w1": 0.3}}, {"w1"}),
        ({"variable_inclusion": {"region": {"y": 0}}}, {"region"}),
        ({"theories": {"t": ["w0", "w1"]}, "theory_inclusion": {"t": 0.5}}, {"w1"}),
        ({"max_size": 2}, {"w1", "region"}),
        ({"max_size": 3}, set()),
        ({"expected_size": 1}, {"w1", "region"}),
        ({"controls_as_instruments": True}, {"w1", "region"}),
    ],
)
def test_what_the_user_states_wins(prior, overruled):
    assert kept(confounded(), field="overruled", **prior) == overruled
    assert kept(confounded(), **prior) == {"w1", "region"} - overruled


def test_a_kept_interaction_brings_its_parents_under_heredity():
    frame = confounded().assign(z=lambda frame: frame.z - frame.w1 - (frame.region == "b") + frame.w0 * frame.w3)
    frame = frame.assign(x=frame.x + 3 * frame.z)
    assert kept(frame, "y ~ w0 * w3 + w2 + [x ~ z]", heredity=True) == {"w0", "w3", "w0:w3"}


def test_a_traced_model_is_the_same():
    frame, prior = confounded(), ivb.Prior(groups={"pair": ["W2", "W4"]})
    arrays = [frame[names].to_numpy() for names in ("y", "x", "z", ["w0", "w1", "w2", "w3"])]
    with jax.enable_x64(True):
        concrete = ivb.Model.from_arrays(*arrays, prior=prior)
        traced = jax.jit(lambda *arrays: ivb.Model.from_arrays(*arrays, prior=prior))(*arrays)
    assert np.flatnonzero(traced.space.needed).tolist() == [3, 5]
    for ours, theirs in zip(*(jax.tree.leaves((model.space, model.slab)) for model in (concrete, traced)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_every_output_says_which_controls_are_needed_and_whether_they_matter(invent):
    rng = np.random.default_rng(0)
    coef = rng.normal([0.5, 1, 0, 0.8, 0, 0, 0], 0.05, (1000, 7)) * [1, 1, 0, 1, 1, 1, 1]
    draws = {"outcome_coef": coef, "first_stage_coef": [[1, 0, 1, 1, 1, 1, 1]], "error_cov": np.eye(2)}
    fit = invent("y ~ w0 + w1 + region + [x ~ z]", confounded(), **draws)
    matters = fit.needed_controls()["y"]
    assert matters["w1"] > 0.99 and matters["region"] < 0.01
    assert set(fit.rules().xs("w1", level="variable")) == {"needed"}
    for text in (" ".join(str(fit).split()), fit.table(), ivb.compare([fit]).table(variables=["w1"])):
        assert "predicts the instruments" in text and "w1 1.00, region 0.00" in text
    assert str(fit).count("region") == 2 and "region (3 columns)" in str(fit)
    labels = [text.get_text() for text in fit.plot_inclusion().axes[0].texts]
    assert "needed by instruments; matters 0.00" in labels
