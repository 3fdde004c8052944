"""The integrations, with the real libraries, against a posterior computed without MCMC."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing

ROWS = 25
rng = np.random.default_rng(3)
DOSE, W = rng.uniform(0.2, 3, (ROWS, 2)), rng.normal(size=(ROWS, 2))
ETA, NU = rng.normal(size=(2, ROWS))
X = 0.7 * DOSE[:, 0] ** 1.5 + ETA
Y = 0.8 * X + 0.5 * W[:, 0] + 0.4 * ETA + NU
# Masks over [X, W1, W2 | W1, W2, Z1, Z2] that have an instrument.
MASKS = np.array([m for m in itertools.product([False, True], repeat=7) if m[5] or m[6] or m[3] > m[1] or m[4] > m[2]])


def log_evidence(slab_scale=1.0, power=1.0):
    """Each model's log marginal likelihood under the paper's prior, up to a constant.

    Given Σ the coefficients integrate out exactly. Σ is integrated by importance sampling on fixed draws.
    """
    centres = np.array([[[1.2, 0.3], [0.3, 1.2]], [[3.3, 1.4], [1.4, 1.2]]])  # for models with X, and without
    proposals = [stats.invwishart(12, 10 * centre) for centre in centres]
    covs = np.concatenate([proposal.rvs(3000, random_state=seed) for seed, proposal in enumerate(proposals)])
    precision, responses = np.linalg.inv(covs), np.c_[Y, X]
    log_weight = stats.invwishart(4, np.eye(2)).logpdf(covs.T) - np.logaddexp(
        *(own.logpdf(covs.T) for own in proposals)
    )
    log_weight += (ROWS * np.linalg.slogdet(precision)[1] - (precision * (responses.T @ responses)).sum((1, 2))) / 2
    design, equation = np.c_[X, W, W, DOSE**power] * slab_scale, np.array([0, 0, 0, 1, 1, 1, 1])
    matrix = precision[:, equation][:, :, equation] * (design.T @ design) + np.eye(7)
    linear = (precision[:, equation] * (design.T @ responses)).sum(2)
    evidence = []
    for mask in MASKS:
        block, part = matrix[:, mask][:, :, mask], linear[:, mask]
        fitted = (part * np.linalg.solve(block, part[..., None])[..., 0]).sum(1)
        evidence.append(special.logsumexp(log_weight + (fitted - np.linalg.slogdet(block)[1]) / 2))
    return np.array(evidence)


# The importance sampler has about 1,000 effective draws, and its error largely cancels between models.
REFERENCE_ESS = 3000


@pytest.fixture
def model():
    with jax.enable_x64(True):
        yield ivb.Model.from_arrays(Y, X, DOSE, W, intercept=False, prior="paper")


def assert_mean(draws, expected):
    figures = mixing(np.asarray(draws, float))
    assert np.all(np.abs(figures.mean - expected) < 4 * np.hypot(figures.mcse, figures.sd / REFERENCE_ESS**0.5) + 1e-3)


@pytest.mark.slow
@pytest.mark.versions
def test_blackjax_runs_the_sampler(model):
    blackjax = pytest.importorskip("blackjax")
    from ivbma_jax.integrations.blackjax import sampling_algorithm

    algorithm = sampling_algorithm(model)
    start = algorithm.init(None, jax.random.key(0))
    _, (states, _) = blackjax.util.run_inference_algorithm(jax.random.key(1), algorithm, 10_000, initial_position=start)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    assert_mean(
        np.c_[states.outcome_included, states.first_stage_included[:, 0]][None, 100:],
        special.softmax(log_evidence()) @ MASKS,
    )


@pytest.fixture(scope="module")
def power_posterior():
    grid = np.linspace(0.5, 2.5, 11)
    evidence = np.array([log_evidence(power=power) for power in grid])
    weights = np.exp(evidence - evidence.max()) * np.r_[0.5, np.ones(9), 0.5][:, None]
    return grid @ weights.sum(1) / weights.sum(), weights.sum(0) @ MASKS / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("chain_method", [pytest.param("sequential", marks=pytest.mark.exhaustive), "vectorized"])
def test_numpyro_samples_a_nonlinear_parameter_beside_the_block(model, power_posterior, chain_method, capsys):
    numpyro = pytest.importorskip("numpyro")
    from ivbma_jax.integrations.numpyro import GibbsBlock

    block = GibbsBlock(model, lambda sites: model.with_data(Z=DOSE ** sites["power"]))

    def joint():
        block.observe({"power": numpyro.sample("power", numpyro.distributions.Uniform(0.5, 2.5))})

    nuts = numpyro.infer.NUTS(joint)
    plain = numpyro.infer.HMCGibbs(nuts, gibbs_fn=block.gibbs_fn, gibbs_sites=block.sites)
    kernel = plain if chain_method == "sequential" else block.kernel(nuts)
    if kernel is plain:
        block.check(joint)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=300, num_samples=4000, num_chains=2, chain_method=chain_method, progress_bar=False
    )
    mcmc.run(jax.random.PRNGKey(0))
    draws = mcmc.get_samples(group_by_chain=True)
    assert_mean(draws["power"], power_posterior[0])
    assert_mean(draws["outcome_included"], power_posterior[1][:3])
    assert not np.array_equal(*draws["power"])

    assert draws["outcome_included"].dtype == bool
    np.testing.assert_array_equal(block.states(draws).outcome_included, draws["outcome_included"])
    with np.errstate(invalid="ignore", divide="ignore"):  # some of the state is constant under this prior
        mcmc.print_summary()
    assert "outcome_indicator[2]" in capsys.readouterr().out

    last = {name: values[:, -1] for name, values in draws.items()}
    batch = jax.eval_shape(block.gibbs_fn, jax.random.split(jax.random.key(0)), last, {"power": last["power"]})
    assert {name: value.shape for name, value in batch.items()} == {name: last[name].shape for name in block.sites}


@pytest.fixture
def blocks(model):
    pytest.importorskip("numpyro")
    from ivbma_jax.integrations.numpyro import GibbsBlock

    def shifted(sites):
        return model.with_data(y=Y - sites.get("shift", 0))

    return [GibbsBlock(model, shifted, name=name) for name in (None, "north", "south")]


def start(kernel):
    return jax.eval_shape(lambda: kernel.init(jax.random.key(0), 10, None, (), {}))


@pytest.mark.parametrize("term", ["observed", "latent", "mask", "other block"])
@pytest.mark.versions
def test_a_numpyro_term_that_uses_the_state_is_refused(blocks, term):
    from numpyro import deterministic, factor, sample
    from numpyro.distributions import Normal
    from numpyro.infer import NUTS

    def joint():
        state = blocks[0].observe({"shift": sample("shift", Normal())})
        effect = deterministic("effect", state.outcome_coef[0])
        {
            "observed": lambda: sample("trial", Normal(effect), obs=0.6),
            "latent": lambda: sample("trial", Normal(effect)),
            "mask": lambda: factor("trial", -1.0 * state.outcome_included.sum()),
            "other block": lambda: blocks[1].observe({"shift": effect}),
        }[term]()

    with pytest.raises(ivb.InputError, match=r"'(trial|north/ivbma)' depends on the block's state"):
        start(blocks[0].kernel(NUTS(joint)))


@pytest.mark.versions
def test_predictive_refuses_to_draw_the_block_from_its_prior(blocks):
    from numpyro.infer import Predictive

    with pytest.raises(ivb.InputError, match="cannot be drawn from its prior"):
        Predictive(lambda: blocks[0].observe({}), num_samples=5)(jax.random.key(1))


@pytest.mark.versions
def test_blocks_that_collide_or_are_left_out_are_refused(blocks):
    from numpyro import handlers
    from numpyro.infer import NUTS

    def observing(*chosen):
        return NUTS(lambda: [block.observe({}) for block in chosen])

    with pytest.raises(ivb.InputError, match="name= of its own"):
        start(blocks[0].kernel(observing(blocks[0], blocks[0])))
    with pytest.raises(ivb.InputError, match="name= of its own"):
        blocks[0].kernel(observing(blocks[0]), blocks[0])
    with pytest.raises(ivb.InputError, match="No block of this kernel updates 'south/"):
        start(blocks[1].kernel(observing(*blocks[1:])))
    with pytest.raises(ivb.InputError, match="outside any plate, scale"):
        blocks[2].check(handlers.scale(lambda: blocks[2].observe({}), 0.5))
    sites = blocks[2]._as_sites(blocks[2]._start)
    with pytest.warns(ivb.DataWarning, match="block.check"):
        jax.eval_shape(blocks[2].gibbs_fn, jax.random.key(0), sites, {})


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_named_blocks_each_reach_their_own_posterior_and_predictive_follows_the_draws(model):
    numpyro = pytest.importorskip("numpyro")
    from ivbma_jax.integrations.numpyro import GibbsBlock

    powers = {"north": 1.0, "south": 2.5}
    models = {name: model.with_data(Z=DOSE**power) for name, power in powers.items()}
    north, south = (GibbsBlock(model, lambda _, name=name: models[name], name=name) for name in powers)

    def joint():
        numpyro.sample("idle", numpyro.distributions.Normal())
        numpyro.deterministic("gap", north.observe({}).outcome_coef[0] - south.observe({}).outcome_coef[0])

    kernel = north.kernel(numpyro.infer.NUTS(joint), south)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    for name, power in powers.items():
        masks = np.c_[draws[f"{name}/outcome_included"], draws[f"{name}/first_stage_included"][:, 0]]
        assert_mean(masks[None], special.softmax(log_evidence(power=power)) @ MASKS)

    gap = numpyro.infer.Predictive(joint, draws, return_sites=["gap"])(jax.random.key(1))["gap"]
    np.testing.assert_allclose(gap, draws["north/outcome_coef"][:, 0] - draws["south/outcome_coef"][:, 0])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_empirical_bayes_finds_the_maximum_of_the_enumerated_marginal_likelihood(model):
    from ivbma_jax.integrations.optax import empirical_bayes

    def best_over_inclusion(evidence):
        return optimize.minimize_scalar(lambda logit: -marginal(evidence, logit), bounds=(-6, 6))

    def marginal(evidence, logit):
        return special.logsumexp(evidence + special.log_softmax(logit * MASKS.sum(1)))

    best = optimize.minimize_scalar(
        lambda log_scale: best_over_inclusion(log_evidence(np.exp(log_scale))).fun,
        bounds=(-2, 1),
        options={"xatol": 0.01},
    )
    tuning = empirical_bayes(jax.random.key(0), model, ivb.Prior.paper(slab_scale=3.0, inclusion=0.85))
    reached = marginal(log_evidence(tuning.prior.slab_scale), special.logit(tuning.prior.inclusion))
    # The averaged gradient over 150 updates of 16 chains leaves an expected shortfall near 0.005.
    assert -best.fun - reached < 0.03
    assert -best.fun - marginal(log_evidence(3.0), special.logit(0.85)) > 3
