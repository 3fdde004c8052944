"""A move that one option switches off can freeze a parameter, and R-hat then passes. So try every pair of options."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.options import FormulaOptions, split
from ivbma_jax.run.settings import Settings

LIKELIHOODS = {
    "plain": {},
    "robust": {"robust": True},
    "t-absorbed": {"errors": "t", "absorb": "unit"},
    "mixture": {"errors": "mixture", "components": 3},
    "families": {"families": {"y": "ordered", "x": "probit"}},
}
PRIORS = {"learnt": {}, "exogeneity-hyper-g": {"exogeneity": 0.5, "g_prior": "hyper"}}
SHAPES = {"one": "y ~ w + [x ~ {}]", "several": "y + v ~ w + [x + u ~ {}]"}
CASES = [
    *((likelihood, "learnt", "one") for likelihood in LIKELIHOODS if likelihood not in ("plain", "mixture")),
    *((likelihood, "exogeneity-hyper-g", "several") for likelihood in LIKELIHOODS if likelihood != "mixture"),
    ("plain", "learnt", "one"),
    ("robust", "exogeneity-hyper-g", "one"),
    ("mixture", "learnt", "one"),
    ("mixture", "learnt", "several"),
]


def test_the_cases_hold_every_pair_that_is_not_refused():
    def pairs(cases):
        return {pair for case in cases for pair in itertools.combinations(case, 2)}

    assert pairs(itertools.product(LIKELIHOODS, PRIORS, SHAPES)) - pairs(CASES) == {("mixture", "exogeneity-hyper-g")}


def nearly_exogenous(rows=60):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 12)), columns=[*"yvxuw", *(f"z{index}" for index in range(7))])
    return frame.assign(x=frame.x + 0.5 * frame.z0, u=frame.u + 0.5 * frame.z1, unit=np.arange(rows) // 10)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("likelihood", "prior", "shape"), CASES)
def test_every_sampled_quantity_moves(likelihood, prior, shape):
    frame, (reading, options) = nearly_exogenous(), split(LIKELIHOODS[likelihood], FormulaOptions)
    if "families" in options:
        frame = frame.assign(y=np.digitize(frame.y, [-0.5, 0.5]), x=frame.x > 0)
    formula = SHAPES[shape].format(" + ".join(frame.filter(like="z")))
    data = from_formula(formula, frame, families=options.get("families"), **reading)
    fields = dict(PRIORS[prior])
    if "exogeneity" in fields and shape == "several":
        fields["exogeneity"] = 0.001  # the data favour four zeros by thousands to one, and both states must be visited
    model = Settings.parse(prior=ivb.Prior(keep_needed_controls=False, **fields), **options).model(data)

    def chain(key, model):
        def iterate(state, key):
            state = ivb.step(key, state, model, "sequential")[0]
            return state, state

        return jax.lax.scan(iterate, ivb.init(key, model), jax.random.split(key, 700))[1]

    with jax.enable_x64(True):
        states = jax.jit(chain)(jax.random.key(0), model)
    moved = {name: np.ptp(np.asarray(leaf[100:], float), axis=0) > 0 for name, leaf in states.named_leaves().items()}

    m, r, free = model.layout.outcomes, model.layout.endogenous, model.space.choices.free
    assert (moved["outcome_coef"][..., :r]).all() and moved["error_cov"][:m, m:].all()
    assert (moved["outcome_included"] == free[:m, : len(model.layout.outcome_terms)]).all()
    assert moved["first_stage_included"][:, -5:].all() and moved["first_stage_coef"][:, -7:].all()
    assert moved["g_factor"][m * (prior == "learnt") :].all()
    assert moved["mixture_endogeneity_factors" if likelihood == "mixture" else "endogeneity_factor"].all()
    assert not [name for name, changed in moved.items() if not changed.any() and name != "endogeneity_factor"]
    if prior != "learnt":
        assert 0 < (states.error_cov[100:, 0, m] == 0).mean() < 1
