"""The posterior of the rank, against direct integration, and on data whose rank is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.associations import variant_signal
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.rank import Signal, first_stage_signal, rank_posterior
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.summaries import from_summaries

FORMULA = "y ~ w + [a + b ~ z0 + z1 + z2]"


def bayes_factor(q, signal):
    """Of one direction, whose estimates have the sum of squares q."""

    def integrand(log_h):
        h = np.exp(log_h)
        prior = h / (2 * signal.scale) * (1 + h / signal.scale) ** -1.5
        return prior * stats.chi2.pdf(q / (1 + h), signal.instruments) / (1 + h)

    return integrate.quad_vec(integrand, -20, 40)[0] / stats.chi2.pdf(q, signal.instruments)


@pytest.mark.parametrize("eigenvalues", [[9.0], [3.0, 16.0], [14.0, 15.0], [2.0, 13.0, 22.0], [11.0, 14.0, 17.0]])
def test_it_matches_the_mean_over_uniform_directions(eigenvalues):
    signal, r = Signal(np.array(eigenvalues), 3, 50.0), len(eigenvalues)
    turns = stats.ortho_group(r).rvs(200_000, random_state=0) if r > 1 else np.ones((1, 1, 1))
    knots = np.linspace(min(eigenvalues), max(eigenvalues), 200)
    factors = np.exp(np.interp(turns**2 @ eigenvalues, knots, np.log(bayes_factor(knots, signal))))
    exact = np.append(1, factors.cumprod(1).mean(0))
    # 128 independent chains each average a probability over 120 sweeps or more, which leaves an error below 0.003.
    np.testing.assert_allclose(rank_posterior(signal), exact / exact.sum(), atol=0.012)


def test_no_rank_exceeds_the_number_of_instruments():
    assert rank_posterior(Signal(np.array([0.0, 0.0, 500.0]), 1, 100.0))[1:].round(6).tolist() == [1, 0, 0]


def two_stages(seed, apart, strength=1.0, clustered=False):
    random, group = np.random.default_rng(seed), np.arange(800) // 10
    noise = random.normal(size=(7, 80))[:, group] if clustered else random.normal(size=(7, 800))
    *z, w, first, second, nu = noise + 0.3 * random.normal(size=(7, 800))
    frame = pd.DataFrame(np.transpose(z)).add_prefix("z").assign(w=w, group=group)
    frame = frame.assign(a=strength * sum(z) + w + first, b=0.7 * strength * sum(z) + apart * z[0] + second + first)
    return frame.assign(y=frame.a - frame.b + first + nu)


def ranks(frame, **options):
    return rank_posterior(first_stage_signal(full_model(from_formula(FORMULA, frame, **options))))


@pytest.mark.parametrize(("strength", "apart", "rank"), [(0, 0, 0), (1, 0, 1), (1, 0.4, 2)])
@pytest.mark.parametrize("robust", [False, True])
def test_it_finds_the_rank(strength, apart, rank, robust):
    assert ranks(two_stages(0, apart, strength), robust=robust)[rank] > 0.9


def test_clusters_keep_shared_noise_from_passing_for_a_second_direction():
    frames = [two_stages(seed, 0, clustered=True) for seed in range(6)]
    plain, clustered = (np.mean([ranks(f, cluster=way)[2] for f in frames]) for way in (None, "group"))
    assert clustered < 0.1 and plain > 0.3


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_recombining_the_columns_changes_nothing(seed, robust):
    frame, random = two_stages(0, 0.2), np.random.default_rng(seed)
    mixed = frame.copy()
    for columns in (["a", "b"], ["z0", "z1", "z2"]):
        turn = stats.ortho_group(len(columns)).rvs(random_state=random) * random.lognormal(0, 1, len(columns))
        mixed[columns] = frame[columns].to_numpy() @ turn + frame[["w"]].to_numpy()
    old, new = (first_stage_signal(full_model(from_formula(FORMULA, each, robust=robust))) for each in (frame, mixed))
    np.testing.assert_allclose(new.eigenvalues, old.eigenvalues, rtol=1e-5)


@pytest.mark.parametrize(("apart", "rank"), [(0, 1), (0.06, 2)])
def test_it_finds_the_rank_of_summary_statistics(apart, rank):
    true, other, *noise = np.random.default_rng(0).normal(size=(5, 40))
    table = pd.DataFrame({"a": 0.05 * true + 0.01 * noise[0], "b": 0.1 * true + apart * other + 0.02 * noise[1]})
    table = table.assign(y=0.01 * noise[2], sa=0.01, sb=0.02, sy=0.01)
    data = from_summaries("y ~ a + b", table, se={"a": "sa", "b": "sb", "y": "sy"})
    assert rank_posterior(variant_signal(data))[rank] > 0.9


def test_a_fit_warns_and_says_so_when_full_rank_is_doubtful(invent):
    draws = {"outcome_coef": [1, -1, 0.1, 0.1], "first_stage_coef": np.ones((2, 5)), "error_cov": np.eye(3) + 0.2}
    doubtful, sound = (invent(FORMULA, two_stages(0, apart), **draws) for apart in (0, 0.6))
    with pytest.warns(ivb.DataWarning, match="in only one direction"):
        found = doubtful.identification()
    assert found.index.tolist() == [0, 1, 2] and found.index.name == "rank" and found.sum() == pytest.approx(1)
    assert (
        "identify all 2 effects" in " ".join(str(doubtful).split()) and "Probability of full rank" in doubtful.table()
    )
    assert sound.identification()[2] > 0.99 and "identify all" not in str(sound)
