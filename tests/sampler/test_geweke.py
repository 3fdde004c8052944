"""Geweke's joint-distribution test for every kernel, prior and likelihood.

Alternating `step` with a fresh draw of the data must leave the prior in place. Each short chain starts at an
exact prior draw, so the chains are independent and the standard errors need no correction for autocorrelation.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generative import CENSORING, COMPONENTS, Case, draw_data, draw_states
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.likelihood.families.table import FAMILIES, family_named
from ivbma_jax.likelihood.layers.table import ERROR_MODELS
from ivbma_jax.model.working import standardise, unstandardise
from ivbma_jax.run.compiled import one_kernel
from ivbma_jax.sampler import tuning
from ivbma_jax.sampler.latent.joint_update import update_effects_with_endogeneity
from ivbma_jax.sampler.step import iterate as iterate_once
from ivbma_jax.sampler.table.schedule import LOCK_STEP, SCHEDULES, LockStep

CHAINS, STEPS, REFERENCE = 2500, 15, 40_000
FALSE_ALARMS = 1e-3  # for each test, over all its statistics

# The cases that test the rule on needed controls turn it on, and say which those are.
DEFAULT, PAPER = ivb.Prior(intercept_scale=0.7, keep_needed_controls=False), ivb.Prior.paper()
MC3 = {"kernel": "mc3"}


def weighted_masks(shape, rng):
    """Columns X, 1, W1, W2, W3, Z1, Z2, Z3: W1 forced, Z2 and Z3 a group, a theory, and uneven probabilities."""
    probability = np.array([[0.3] * 8, [0.6] * 8])
    probability[0, 0], probability[:, 2], probability[1, 5] = 0.8, 1, 0.2
    masks = rng.random(shape) < probability
    masks[:, 1, 7] = masks[:, 1, 6]
    # The theory {W2, W3} is in with probability 0.4; given that, its members are as they were.
    for equation in (0, 1):
        pool = masks[masks[:, equation, 3:5].any(1), equation, 3:5]
        masks[:, equation, 3:5] = pool[rng.integers(len(pool), size=len(masks))] & (rng.random((len(masks), 1)) < 0.4)
    return masks


def sized_masks(shape, rng):
    """Columns X, 1, W1, W2, W3, Z1, Z2: beta-binomial with mean 2 and cap 3, and W3 an interaction of W1 and W2."""
    masks = rng.random(shape) < rng.beta(1, (np.array([3, 5]) - 2) / 2, shape[:2])[..., None]
    orphaned = masks[..., 4] & ~(masks[..., 2] & masks[..., 3])
    return masks[~orphaned.any(1) & (masks[:, 1, 2:].sum(1) <= 3)]


WEIGHTED = DEFAULT.replace(
    always=["W1"],
    coefficients={"W1": (0.5, 0.4)},
    select_endogenous=True,
    controls_as_instruments=True,
    inclusion=0.3,
    equation_inclusion={"X": 0.6},
    variable_inclusion={"X": 0.8, "Z1": {"X": 0.2}},
    groups={"pair": ["Z2", "Z3"]},
    theories={"theory": ["W2", "W3"]},
    theory_inclusion={"theory": 0.4},
    g_prior="unit",
    slab_scale=0.5,
)
SIZED = DEFAULT.replace(expected_size=2, size_prior="beta-binomial", max_size={"X": 3}, heredity=True)
DOUBTFUL = DEFAULT.replace(doubtful_instruments=True, exogeneity=0.4, error_df=7, error_scale=1.5, slab_scale=0.6)
DOUBTFUL = DOUBTFUL.replace(learn_direct_effects=False)

PLEIOTROPIC = DEFAULT.replace(doubtful_instruments=True)
EACH = DEFAULT.replace(exogeneity="each")

T, MIXTURE = {"errors": "t"}, {"errors": "mixture", "components": COMPONENTS}
CENSORED = ivb.Censored(*CENSORING)
NEEDED = DEFAULT.replace(keep_needed_controls=True)
# No count overflows under this one.
THIN = DEFAULT.replace(error_df=9, error_scale=2, endogeneity_df=None, endogeneity_scale=1, slab_scale=0.4)
STATED = {"X1": {"Y1": (0.8, 0.3), "Y2": (-0.4, 0.6)}, "W1": {"Y2": (-0.5, 0.2)}}
OUTCOMES, TREATMENTS = ({f"{side}{j}": "multinomial" for j in (1, 2)} for side in "YX")

# Between them, these hold every kernel, prior option, family and layer that reads the rows. They run in lock step.
IN_LOCK_STEP = {
    "default-separate-levels": Case(NEEDED.replace(separate_levels=True), q=3, needed=(1,), term=("Z1", "Z2")),
    "alike-first-stages": Case(NEEDED, r=2, q=4, needed=(1,), alike=True),
    "paper-r5-no-controls": Case(PAPER, r=5, q=5, p=0),
    "weighted-unit-g-mc3": Case(WEIGHTED, q=3, p=3, draw_masks=weighted_masks, options=MC3),
    "sized-heredity": Case(SIZED, p=3, draw_masks=sized_masks, parents=(("W3", ("W1", "W2")),)),
    "two-outcomes-doubtful": Case(
        DOUBTFUL.replace(g_prior="hyper", slab_scale=0.1, coefficients=STATED), m=2, r=2, q=3, p=1
    ),
    "probits-doubtful-bric": Case(
        DOUBTFUL.replace(g_prior="bric"), options={"families": {"Y": "probit", "X": "probit"}}
    ),
    "absorb-ordered-censored-x-t": Case(
        DEFAULT, r=2, factors=2, options={"families": {"Y": "ordered", "X1": CENSORED}, **T}
    ),
    "absorb-censored-mixture-weights": Case(
        DEFAULT, factors=1, weighted=True, options={"families": {"Y": CENSORED}, **MIXTURE}
    ),
    "count-and-fraction": Case(THIN, exposed=True, options={"families": {"Y": "count", "X": "fraction"}}),
    "multinomials": Case(DEFAULT.replace(exogeneity=0.3), m=2, r=2, p=1, options={"families": OUTCOMES | TREATMENTS}),
    "each-exogenous-direct-effect": Case(EACH.replace(coefficients={"Z1": (0.4, 0.3)}), r=3, q=3, p=1),
    "pleiotropic-probit": Case(
        PLEIOTROPIC.replace(equation_inclusion={"Y": 0.4}),
        **{"q": 4, "p": 0, "pleiotropic": True},
        options={"families": {"Y": "probit"}},
    ),
    "multinomial-correlated-iv": Case(
        DEFAULT.replace(correlated_utilities=True, slab="independent"),
        m=2,
        options={"families": OUTCOMES, "average": False},
    ),
}
SEQUENTIAL = {
    **{
        name: IN_LOCK_STEP[name]
        for name in IN_LOCK_STEP
        if name not in ("weighted-unit-g-mc3", "multinomial-correlated-iv", "absorb-ordered-censored-x-t")
        and not IN_LOCK_STEP[name].pleiotropic
    },
    "paper-mc3-two-outcomes": Case(PAPER.replace(coefficients=STATED), m=2, r=2, options=MC3),
    "weighted-unit-g": Case(WEIGHTED, q=3, p=3, draw_masks=weighted_masks),
    "alike-probit-x-mc3": Case(
        DEFAULT, r=3, q=4, p=1, alike=True, absent=9, options={"families": {"X2": "probit"}, **MC3, **T}
    ),
    "exogenous-by-name-paper": Case(
        PAPER.replace(exogeneity={"X1": 0.3, "X3": 0.7}, doubtful_instruments=True, coefficients={"Z2": (-0.5, 0.4)}),
        **{"r": 3, "q": 3, "p": 1},
    ),
    "each-exogenous-latent-g": Case(
        THIN.replace(exogeneity="each", g_prior="unit"),
        **{"r": 3, "q": 3, "p": 0},
        options={"families": {"Y": "count", "X1": "probit", "X2": "probit"}},
    ),
    "pleiotropic-two-outcomes": Case(
        PLEIOTROPIC.replace(keep_needed_controls=True, slab_scale=1.5, coefficients={"Z1": (0.3, 0.5)}),
        **{"m": 2, "r": 2, "q": 4, "p": 1, "needed": (0,), "pleiotropic": True},
    ),
    "censored-x-mixture-two-outcomes": Case(
        DEFAULT.replace(coefficients={"X": {"Y2": (1, 0.3)}, "W2": {"Y1": (0.4, 0.2)}}),
        m=2,
        absent=9,
        options={"families": {"X": CENSORED}, **MIXTURE},
    ),
    "absent-rows-stated-count": Case(
        THIN.replace(coefficients={"X": (0.4, 0.2)}),
        weighted=True,
        absent=9,
        options={"families": {"Y": "count", "X": "probit"}},
    ),
    "weights-ordered-count-x-g": Case(
        THIN.replace(g_prior="unit", exogeneity=0.4),
        weighted=True,
        options={"families": {"Y": "ordered", "X": "count"}},
    ),
    "two-outcomes-absorb-probit-t": Case(
        DEFAULT, m=2, factors=2, weighted=True, options={"families": {"Y2": "probit"}, **T}
    ),
    "multinomial-beside-others-g": Case(
        DEFAULT.replace(exogeneity=0.3, g_prior="unit", slab_scale=0.3),
        **{"m": 3, "r": 3, "q": 3, "p": 0},
        options={"families": dict.fromkeys(["Y2", "Y3", "X1", "X3"], "multinomial")},
    ),
    "multinomial-x-absorb-t": Case(DEFAULT, r=2, factors=1, options={"families": TREATMENTS, **T}),
}
CASES = SEQUENTIAL | {
    f"{name}-lock-step": dataclasses.replace(case, lock_step=True) for name, case in IN_LOCK_STEP.items()
}
QUICK = ("alike-first-stages", "default-separate-levels-lock-step")


def test_every_family_layer_and_field_of_the_prior_is_in_lock_step():
    cases, default = IN_LOCK_STEP.values(), ivb.Prior().to_dict()
    changed = {field for case in cases for field, value in case.prior.to_dict().items() if value != default[field]}
    assert changed == default.keys() - {"diffuse"}  # an improper prior cannot be drawn from
    assert {type(family_named(family)) for case in cases for family in case.families} == set(FAMILIES)
    assert {case.options.get("errors", "normal") for case in cases} == ERROR_MODELS.keys()
    assert any(case.factors for case in cases) and any(case.weighted for case in cases)


@pytest.fixture(autouse=True)
def frequent_jumps(monkeypatch):
    """At their usual rate, a chain this short would hardly try one."""
    monkeypatch.setattr(tuning, "_JUMP_RATE", 0.5)


def statistics(state, y, x):
    """Bounded functions of a state and its data, since several priors have no moments."""
    masks = jnp.append(state.outcome_included, state.first_stage_included)
    coef = jnp.append(state.outcome_coef, state.first_stage_coef)
    sd = jnp.sqrt(jnp.diagonal(state.error_cov))
    correlation = (state.error_cov / jnp.outer(sd, sd)).ravel()
    scales = [sd, state.endogeneity_factor[None], state.g_factor]
    if (alike := state.instrument_correlation) is not None:
        coef = jnp.concatenate([coef, alike.matrix.ravel(), alike.common.ravel()])
        coef = jnp.append(coef, state.first_stage_coef[0] * state.first_stage_coef[1] * alike.matrix[0, 1])
        coef = jnp.append(coef, state.first_stage_coef * alike.common)
    if (learnt := state.direct_effects) is not None:
        last = jnp.atleast_2d(state.outcome_coef)[:, -2:] / learnt.scale[:, None]
        coef = jnp.concatenate([coef, learnt.mean.ravel() / 4, (learnt.mean[:, :1] * last).ravel(), last.ravel()])
        coef = jnp.concatenate([coef, learnt.mean[:, 0] / learnt.scale, learnt.mean[:, 0] == 0, last.prod(1)])
        scales += [learnt.scale / 2, state.outcome_included.sum()[None] / 4]
    coef = jnp.append(coef, state.first_stage_coef[:, -1] / jnp.sqrt(state.g_factor[-x.shape[1] :]))
    if state.error_df is not None:
        scales.append(state.error_df[None] / 15)
    if state.latent is not None:
        scales += [state.latent.working_sd, jnp.abs(state.latent.responses).mean(0)]
        own = [values for values in state.latent.parameters if values is not None]
        scales += [*own, *(values / 200 for values in own)]
        # How closely the latent values follow the observed ones.
        ranks = jnp.tanh(state.latent.responses[:-1] - state.latent.responses[1:])
        coef = jnp.append(coef, (ranks * jnp.sign(-jnp.diff(jnp.c_[y, x], axis=0))).mean(0))
    if (mixture := state.mixture) is not None:
        scales += [mixture.concentration[None], jnp.exp(mixture.log_weights), jnp.abs(mixture.centre)]
        scales += [jnp.abs(mixture.covs).ravel(), jnp.abs(mixture.means).ravel(), mixture.endogeneity_factors]
    if (effects := state.effects) is not None:
        coef = jnp.concatenate([coef, effects.values.ravel() / 4, effects.means.ravel() / 4])
        coef = jnp.concatenate([coef, effects.values[0] - effects.values[1], effects.values[0] - effects.means[0]])
        coef = jnp.concatenate([coef, effects.covs.ravel(), (effects.values[0] - effects.values[1]) * (y[0] - y[7])[0]])
    effects, shared = jnp.atleast_2d(state.outcome_coef)[:, : x.shape[1]], state.outcome_included[..., x.shape[1] :]
    fit = jnp.tanh((y - y.mean(0)).T @ (x - x.mean(0)) / len(y) * effects).ravel()
    both = (shared & state.first_stage_included[0, : shared.shape[-1]]).ravel().astype(float)
    if len(effects) > 1:
        fit = jnp.concatenate([fit, jnp.tanh(effects[0] * effects[1]), shared[0] & shared[1]])
    parts = [
        masks,
        both,
        jnp.tanh(coef),
        jnp.tanh(coef) ** 2,
        correlation,
        correlation**2,
        correlation == 0,
        fit,
    ]
    return jnp.concatenate(
        [
            *parts,
            1 / (1 + jnp.concatenate(scales)),
            jnp.stack([masks.mean() ** 2, jnp.tanh(y[:, 0].std() / sd[0] / 3)]),
        ]
    )


def with_latent(state, change):
    if state.latent is None:
        return state
    return dataclasses.replace(
        state, latent=dataclasses.replace(state.latent, responses=change(state.latent.responses))
    )


def with_fresh_data(case, key, state):
    y, x, latent = draw_data(key, state, case)
    return with_latent(state, lambda _: latent), y, x


def schedule_of(case):
    """These tables are narrow. The cases without families, which are about the rules, go through them in blocks."""
    if not case.lock_step:
        return SCHEDULES["sequential"]
    return LOCK_STEP if "families" in case.options else LockStep(narrow=0)


def z_scores(case, model):
    # `ivb.step` could reuse a trace from before the jump's rate was changed.
    step = functools.partial(iterate_once, schedule=schedule_of(case))
    refresh = functools.partial(with_fresh_data, case)

    def chain(inputs):
        def iterate(state, key):
            state, y, x = refresh(key[0], state)
            padded = with_latent(state, lambda rows: case.padded(rows, 0.7))
            new, _ = step(key[1], padded, model.with_data(y=case.padded(y), X=case.padded(x)))
            new = with_latent(new, lambda rows: rows[: len(y)])
            return new, (statistics(new, y, x), statistics(state, y, x))

        key, state = inputs
        keys = jax.random.split(jax.random.wrap_key_data(key), (STEPS, 2))
        after, before = jax.lax.scan(iterate, state, keys)[1]
        return after.mean(0), before[0], jnp.abs(after - before).mean(0)

    rng = np.random.default_rng(1)
    inputs = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32), draw_states(case, CHAINS, rng)
    if case.lock_step:
        run = jax.jit(lambda inputs: jax.lax.map(chain, inputs, batch_size=100))
    else:
        run = one_kernel.compile_for_cpu(lambda inputs: jax.lax.map(chain, inputs), inputs)
    after, start, movement = map(np.asarray, run(inputs))
    direct = jax.jit(jax.vmap(lambda key, state: statistics(*refresh(key, state))))
    reference = np.asarray(direct(jax.random.split(jax.random.key(2), REFERENCE), draw_states(case, REFERENCE, rng)))
    assert np.isfinite(after).all()
    varies = reference.std(0) > 1e-6
    np.testing.assert_allclose(after[:, ~varies], start[:, ~varies], atol=1e-6)
    assert (movement.mean(0)[varies] > 0).all(), "a quantity never moves"
    error = np.sqrt(after.var(0) / CHAINS + reference.var(0) / REFERENCE)
    return (after.mean(0) - reference.mean(0))[varies] / error[varies]


@pytest.fixture(autouse=True)
def few_instruments_will_do(monkeypatch, request):
    if "alike" in request.node.name:
        monkeypatch.setattr("ivbma_jax.prior.slab_builder._LEAST_SPARE_INSTRUMENTS", 1)
    if "pleiotropic" in request.node.name:
        monkeypatch.setattr("ivbma_jax.prior.models.inclusion._LEAST_SPARE_DOUBTFUL", 1)


def build(case, prior):
    model = dataclasses.replace(case, prior=prior).model()
    assert np.flatnonzero(model.space.needed).tolist() == [case.r + 1 + place for place in case.needed]
    names = dataclasses.replace(
        model.layout.names, parents=case.parents, terms=(("term", case.term),) * bool(case.term)
    )
    layout = dataclasses.replace(model.layout, names=names)
    return dataclasses.replace(model, layout=layout).with_prior(prior)


def limit(scores):
    return stats.norm.isf(FALSE_ALARMS / 2 / len(scores))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.exhaustive] * (name not in QUICK)) for name in CASES],
)
def test_step_leaves_the_joint_distribution_invariant(name):
    with jax.enable_x64(True):
        scores = z_scores(CASES[name], build(CASES[name], CASES[name].prior))
    assert np.abs(scores).max() < limit(scores), {i: round(z, 1) for i, z in enumerate(scores.tolist()) if abs(z) > 3}


JOINT_UPDATES = {
    "gaussian-ordered-x-weights": Case(DEFAULT, m=2, r=2, weighted=True, options={"families": {"X2": "ordered"}}),
    "absorb-censored-probit-x": Case(DEFAULT, factors=1, options={"families": {"Y": CENSORED, "X": "probit"}}),
    **{name: CASES[name] for name in ("probits-doubtful-bric", "count-and-fraction", "multinomials")},
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", JOINT_UPDATES)
def test_the_joint_update_alone_leaves_it_invariant(name):
    """Within a whole step, the other moves would hide much of an error in this one."""
    case, count = JOINT_UPDATES[name], 20_000

    def change(key, state):
        state, y, x = with_fresh_data(case, key, state)
        given = model.with_data(y=y, X=x)

        def move(index, state):
            own_key, working = jax.random.fold_in(key, 99 + index), standardise(state, given)
            return unstandardise(update_effects_with_endogeneity(own_key, working, given, LOCK_STEP)[0], given)

        return statistics(jax.lax.fori_loop(0, 6, move, state), y, x) - statistics(state, y, x)

    with jax.enable_x64(True):
        model, keys = build(case, case.prior), jax.random.split(jax.random.key(0), count)
        changes = np.asarray(jax.jit(jax.vmap(change))(keys, draw_states(case, count, np.random.default_rng(0))))
    moved = changes[:, changes.std(0) > 1e-6]
    assert np.isfinite(changes).all() and (np.abs(moved).max(1) > 1e-3).mean() > 0.5
    assert np.abs(scores := moved.mean(0) / stats.sem(moved)).max() < limit(scores)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_test_detects_a_slab_that_is_too_wide():
    """An error of 13% moves the largest z score by about the limit itself, so one of 30% must show."""
    case = Case(DEFAULT, options={"average": False})
    with jax.enable_x64(True):
        scores = z_scores(case, build(case, DEFAULT.replace(slab_scale=1.3)))
    assert np.abs(scores).max() > limit(scores)
