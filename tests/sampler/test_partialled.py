"""Partialling out the controls that are always in must not change the posterior."""

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.model import partialled
from ivbma_jax.run.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")

ALWAYS = [f"w{number}" for number in (0, 2, 3, 4, 5, 6, 7, 9)]
CONTROLS = " + ".join(f"w{number}" for number in range(10))


def few_rows():
    """So few that the controls' own rows say much about Σ, and their prior about their coefficients."""
    rng = np.random.default_rng(0)
    w, z, (first, second, nu, other) = rng.normal(size=(32, 10)), rng.normal(size=(32, 7)), rng.normal(size=(4, 32))
    z += 0.4 * w[:, :7]
    x, u = z[:, 0] + z[:, 1] + w[:, 2] + 0.5 * w[:, 1] + first, z[:, 2] - z[:, 3] + second
    y = 0.5 * x + w[:, 3] + 0.3 * w[:, 8] + 0.7 * first + nu
    frame = pd.DataFrame(w).add_prefix("w").join(pd.DataFrame(z).add_prefix("z"))
    return frame.assign(x=x, u=u, y=y, v=u + w[:, 0] + nu + other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sides", "batch"),
    [(("y", "x"), 1), pytest.param(("y + v", "x + u"), 8, marks=[pytest.mark.exhaustive, pytest.mark.optimised])],
    ids=["sequential", "lock-step"],
)
def test_the_smaller_model_gives_the_whole_model_s_posterior(sides, batch, monkeypatch):
    formula = f"{sides[0]} ~ {CONTROLS} + [{sides[1]} ~ {' + '.join(f'z{number}' for number in range(7))}]"
    prior = ivb.Prior(always=ALWAYS, slab_scale=0.3)

    def figures(least, batch):
        monkeypatch.setattr(partialled, "LEAST_CONTROLS", least)
        fit = ivb.fit(formula, few_rows(), prior=prior, draws=4000, batch=batch)
        assert (fit.settings.start([fit.model])._models[0].partialled is not None) == (least == 8)
        kinds = [f"{side}_{kind}" for side in ("outcome", "first_stage") for kind in ("coef", "probability")]
        draws = np.concatenate([fit.draws[name].reshape(8, 4000, -1) for name in (*kinds, "error_cov")], axis=2)
        return ivb.mixing(np.concatenate([draws, draws**2], axis=2))

    ours, theirs = figures(8, batch), figures(99, 1)
    assert (abs(ours.mean - theirs.mean) <= 4.5 * np.hypot(ours.mcse, theirs.mcse) + 1e-6).all()


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "t"},
        *({"prior": ivb.Prior(always=ALWAYS, **f)} for f in ({"slab": "independent"}, {"g_prior": "unit"})),
    ],
    ids=["t", "independent", "zellner"],
)
def test_controls_stay_in_where_prior_and_likelihood_are_not_proportional(options, monkeypatch):
    monkeypatch.setattr(partialled, "LEAST_CONTROLS", 8)
    data = from_formula(f"y ~ {CONTROLS} + [x ~ z0 + z1]", few_rows())
    settings = Settings.parse(**{"prior": ivb.Prior(always=ALWAYS)} | options)
    assert settings.start([settings.model(data)])._models[0].partialled is None
