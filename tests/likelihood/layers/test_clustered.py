"""Clustered fits beside the rest of the package."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax import cli
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.fixture(scope="module")
def copies(make_frame):
    """Each row six times over, which tells no more than once."""
    return make_frame(400).loc[np.arange(400).repeat(6)].reset_index(names="row")


@pytest.fixture(scope="module")
def clustered(formula, copies):
    return ivb.fit(formula, copies, cluster="row", chains=4, draws=1500)


@pytest.mark.slow
def test_copies_of_a_row_count_once(clustered, formula, make_frame):
    found = clustered.summary().loc[("y", "x")]
    estimate, error = ivb.fit(formula, make_frame(400), chains=4, draws=1500).summary().loc[("y", "x"), ["mean", "sd"]]
    assert abs(found["mean"] - estimate) < 0.3 * error
    assert found["sd"] == pytest.approx(error, rel=0.25)  # the jackknife's own noise is 0.07
    assert clustered.diagnostics().comparison.loc["x", "2sls_se"] == pytest.approx(found["sd"], rel=0.1)
    assert "clustered by row (400)" in repr(clustered)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_difference_between_outcomes_is_the_effect_on_their_difference(formula, copies):
    noise = np.random.default_rng(1).normal(size=400).repeat(6)
    frame, right = copies.assign(v=0.9 * copies.y + 0.3 * copies.x + 0.3 * noise), formula.partition("~")[2]
    options = {"cluster": "row", "average": False, "chains": 4, "draws": 1500}
    joint = ivb.fit(f"v + y ~ {right}", frame, **options).difference("v", "y")
    alone = ivb.fit(f"I(v - y) ~ {right}", frame, **options).summary().iloc[0]
    assert abs(joint["mean"] - alone["mean"]) < 0.2 * alone["sd"]
    assert joint["sd"] == pytest.approx(alone["sd"], rel=0.1)


@pytest.mark.slow
def test_a_saved_fit_goes_on_as_it_would_have(clustered, tmp_path):
    clustered.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(*(fit.extend(5).draws["outcome_coef"] for fit in (loaded, clustered)), rtol=1e-6)
    assert loaded.predict()["mean"].corr(clustered.predict()["mean"]) == pytest.approx(1)


@pytest.mark.slow
def test_arrays_and_the_command_give_the_same_fit(clustered, formula, copies, tmp_path, capsys):
    blocks = copies.y, copies.x, copies[["z1", "z2"]], copies[["w1", "w2"]]
    arrays = ivb.fit_arrays(*blocks, cluster=copies.row, chains=4, draws=1500)
    np.testing.assert_allclose(arrays.summary()["mean"], clustered.summary()["mean"], atol=1e-6)
    copies.to_csv(tmp_path / "d.csv", index=False)
    assert cli.main(["fit", str(tmp_path / "d.csv"), formula, "--cluster=row", "--chains=4", "--draws=1500"]) == 0
    assert repr(clustered).splitlines()[2] in capsys.readouterr().out


@pytest.mark.slow
def test_cross_validation_holds_out_whole_clusters(clustered, copies):
    scores = clustered.cross_validate(folds=3, draws=600).scores
    assert scores["fold"].nunique() == 3
    assert (scores["fold"].groupby(copies.row).nunique() == 1).all()


@pytest.mark.slow
def test_the_density_curves_as_the_clusters_say(formula, copies, make_frame):
    """In a first stage's coefficient, it is as sharp as that of the rows without their copies."""
    curvatures = []
    with jax.enable_x64(True):
        for data in (from_formula(formula, copies, cluster="row"), from_formula(formula, make_frame(400))):
            model = Settings.parse(average=False).model(data)
            state = dataclasses.replace(ivb.init(jax.random.key(0), model), error_cov=jnp.diag(jnp.array([0.64, 1])))
            moved = (dataclasses.replace(state, first_stage_coef=jnp.zeros((1, 5)).at[0, 3].set(t)) for t in (-1, 0, 1))
            curvatures.append(np.diff([ivb.log_density(each, model) for each in moved], 2)[0])
    assert curvatures[0] == pytest.approx(curvatures[1], rel=0.4)


@pytest.mark.slow
def test_several_outcomes_weigh_exogeneity_as_they_do_without_robust_errors(formula, make_frame):
    """With independent errors the two likelihoods nearly agree. Under the robust one only the jump can switch."""
    frame, noise = make_frame(1500), np.random.default_rng(1).normal(size=(2, 1500))
    frame = frame.assign(y=0.5 * frame.x + 0.11 * (frame.x - 0.8 * frame.z1) + noise[0], v=noise[1])
    options = {"prior": ivb.Prior(exogeneity=True), "chains": 4, "draws": 6000}
    plain, robust = (ivb.fit(f"v + {formula}", frame, robust=robust, **options) for robust in (False, True))
    assert 0.1 < plain.exogeneity() < 0.9 and robust.convergence.converged
    assert robust.exogeneity() == pytest.approx(plain.exogeneity(), abs=0.15)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"errors": "t"}, "robust cannot be combined with t or mixture"),
        ({"families": {"x": "tobit"}}, "the censored response 'x'"),
        ({"kernel": "mc3"}, "kernel='mc3' draws"),
    ],
)
def test_what_needs_rows_is_refused(formula, frame, options, text):
    with pytest.raises(ivb.InputError, match=text):
        ivb.fit(formula, frame.assign(y=1.0 * (frame.y > 2)), robust=True, **options)
