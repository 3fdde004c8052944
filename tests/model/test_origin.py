"""However a model was built, `Fit.from_states` and the functions of its rows see its own data and prior."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import ivbma_jax as ivb

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning", "ignore::ivbma_jax.DataWarning")

OUTCOME, FIRST_STAGE, COV = np.array([0.5, 2, 1, 0.1]), np.array([[1, 0.5, 0.1, 0.8, 0.2]]), np.eye(2) + 0.3
STATE = ivb.State(OUTCOME, OUTCOME != 0, FIRST_STAGE, FIRST_STAGE != 0, COV, np.float64(1), np.ones(2))
PRIOR = ivb.Prior(slab_scale=2, theories={"both": ["w1", "w2"]})


def fit_of(model, state=STATE):
    return ivb.Fit.from_states(jax.tree.map(lambda leaf: leaf[None, None], state), model)


@pytest.mark.parametrize("doubles", [True, False])
def test_a_formulas_model_keeps_its_prior_clusters_and_fixed_effects(formula, frame, doubles):
    frame = frame.assign(unit=np.arange(200) // 5, n=1 + frame.w1**2)
    options = {"absorb": "unit", "cluster": "unit", "weights": "n"}
    terms = {name: getattr(STATE, name)[..., 1:] for name in vars(STATE) if name.endswith(("coef", "included"))}
    state = dataclasses.replace(STATE, **terms)  # there is no intercept
    with jax.enable_x64(doubles):
        model = ivb.Model.from_formula(formula, frame, prior=PRIOR, **options)
        fit = fit_of(model, state)
        assert fit.settings.prior.to_dict() == PRIOR.to_dict()
        assert (fit.data.formula, fit.data.absorbed, fit.data.clustered) == (formula, ("unit",), ("unit",))
        assert fit_of(model.with_prior(ivb.Prior(inclusion=0.2)), state).settings.prior.inclusion == 0.2
        assert fit_of(fit.model, state).data is fit.data
        errors = np.asarray(ivb.residuals(state, model))
        np.testing.assert_allclose((frame[["n"]].to_numpy() * errors).reshape(40, 5, 2).sum(1), 0, atol=1e-4)
        with pytest.raises(ivb.InputError, match="integrated out"):
            ivb.log_likelihood(state, ivb.Model.from_formula(formula, frame, absorb="unit"))

        # A stack keeps only its first model's origin, which must not be taken for the second's.
        other = ivb.Model.from_formula(formula, frame.assign(y=-frame.y), prior=PRIOR, **options)
        with pytest.raises(ivb.InputError, match="no longer knows the rows"):
            fit_of(jax.tree.map(lambda _, second: second, model, other), state)


def test_a_row_whose_weight_is_zero_is_absent(frame):
    weights = np.where(np.arange(200) % 4 == 1, 0, 1 + frame.w1**2)
    present = weights > 0
    y, x, z, w = frame.y.where(present), frame.x, frame[["z1", "z2"]], frame[["w1", "w2"]]
    errors = np.c_[y - np.c_[x, np.ones(200), w] @ OUTCOME, x - np.c_[np.ones(200), w, z] @ FIRST_STAGE[0]]
    density = stats.multivariate_normal(cov=COV).logpdf(errors[present] * np.sqrt(weights[present, None]))
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(y, x, z, w, weights=weights, prior=ivb.Prior(slab_scale=3))
        by_row = np.asarray(ivb.log_likelihood(STATE, model))
        np.testing.assert_allclose(ivb.residuals(STATE, model), np.where(present[:, None], errors, 0))
    np.testing.assert_allclose(by_row[present], density + np.log(weights[present]))
    assert not by_row[~present].any()
    fit = fit_of(model)
    np.testing.assert_array_equal([fit.data.y, fit.data.weights], [y[present], weights[present]])
    assert fit.settings.prior.slab_scale == 3


def test_a_model_pickles_with_its_origin_although_its_formula_uses_a_local_function(frame):
    model = ivb.Model.from_formula("y ~ w1 + f(w2) + [x ~ z1 + z2]", frame, context={"f": lambda w: w**2})
    assert fit_of(pickle.loads(pickle.dumps(model))).data.formula == "y ~ w1 + f(w2) + [x ~ z1 + z2]"
