import jax
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.sampler import step
from ivbma_jax.sampler.acceptance import metropolis_moves

pytestmark = pytest.mark.versions


def test_a_fit_reports_each_moves_acceptance(sampled, tmp_path):
    rates, statistics = sampled.acceptance(), sampled.to_arviz().sample_stats
    assert list(rates.index) == statistics["move"].values.tolist() == ["jump", "pair_flip"]
    assert ((rates > 0.02) & (rates < 0.98)).all()
    jumps = statistics.sel(move="jump")
    assert jumps["proposed"].mean() == pytest.approx(0.06, abs=4 * (0.06 / 4000) ** 0.5)
    assert jumps["acceptance_rate"].mean() == pytest.approx(rates["jump"])
    sampled.save(tmp_path / "fit.nc")
    assert ivb.load(tmp_path / "fit.nc").acceptance().equals(rates)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "mc3", "prior": ivb.Prior(g_prior="unit")},
        {"families": {"Y": "ordered", "X1": "count"}},
        {"families": {"X1": "tobit"}, "errors": "mixture", "average": False},
    ],
)
def test_the_list_of_moves_is_what_a_step_makes(options, monkeypatch):
    rng, counted = np.random.default_rng(0), {}
    model = ivb.Model.from_arrays(*(rng.poisson(1, (80, size)).clip(0, 3) for size in (1, 2, 7, 1)), **options)
    monkeypatch.setattr(step, "_info", lambda *given: counted.update(given[3]))
    jax.eval_shape(lambda key: step.iterate(key, ivb.init(key, model), model, step.LOCK_STEP), jax.random.key(0))
    never_proposed = {"joint_update"} if "families" not in options else set()
    assert set(metropolis_moves(model)) == counted.keys() - never_proposed
