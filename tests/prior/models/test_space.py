"""From a `Prior`'s names to weights on models."""

import itertools
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.data.names import Names
from ivbma_jax.equations.layout import Layout
from ivbma_jax.prior.models.space_builder import build_space

NAMES = Names(
    "y",
    ("x",),
    ("z1", "z2"),
    ("a", "b", "a:b", "c[1]", "c[2]"),
    terms=(("c", ("c[1]", "c[2]")),),
    parents=(("a:b", ("a", "b")),),
)


def space_of(prior, average=True):
    layout = Layout(NAMES, True, bool(prior.doubtful_instruments))
    return build_space(prior, layout, average), layout


def named(layout, mask):
    return {name for name, chosen in zip(layout.columns, mask, strict=True) if chosen}


RICH = ivb.Prior(
    expected_size=2,
    size_prior="beta-binomial",
    max_size=4,
    variable_inclusion={"z1": 0.9},
    heredity=True,
    theories={"t": ["a", "z2"]},
    theory_inclusion={"t": 0.3},
)


@given(st.lists(st.booleans(), min_size=9, max_size=9).map(np.array))
def test_flip_odds_are_differences_of_log_weights(mask):
    choices = space_of(RICH)[0].of(1)
    if choices.log_weight(mask) > -np.inf:
        expected = [choices.log_weight(mask | one) - choices.log_weight(mask & ~one) for one in np.eye(9, dtype=bool)]
        np.testing.assert_allclose(choices.flip_log_odds(mask), expected, atol=1e-5)


def test_beta_binomial_sizes_count_a_category_once_and_forced_variables_never():
    space, _ = space_of(ivb.Prior(expected_size={"x": 2}, size_prior="beta-binomial", always="a"))
    choices = space.of(1)
    assert choices.counted.sum() == 5  # b, a:b, c, z1, z2
    masks = np.zeros((32, 9), bool)
    masks[:, np.asarray(choices.counted)] = list(itertools.product([False, True], repeat=5))
    weights = np.exp(jax.vmap(choices.log_weight)(masks))
    sizes = np.bincount(masks.sum(1), weights) / weights.sum()
    np.testing.assert_allclose(sizes, stats.betabinom(5, 1, 1.5).pmf(range(6)), rtol=1e-4)


def test_forcing_a_variable_forces_what_it_needs():
    space, layout = space_of(ivb.Prior(variable_inclusion={"a:b": {"x": 1}, "c[1]": {"y": 0}}, heredity=True))
    assert named(layout, space.forced[1]) == {"Intercept", "a", "b", "a:b"}
    assert named(layout, space.forced[0]) == {"x", "Intercept", "a", "b", "a:b"}
    assert named(layout, space.choices.free[1]) == {"z1", "z2"}
    assert named(layout, space.choices.free[0]) == set()


def test_a_doubtful_instrument_stays_a_candidate_when_it_is_always_in():
    prior = ivb.Prior(doubtful_instruments=["z2"], always=["z2"])
    space, layout = space_of(prior)
    assert "z2" in named(layout, space.forced[1]) & named(layout, space.choices.free[0])
    assert "z1" not in named(layout, space.choices.free[0])
    assert "z2" not in named(layout, space_of(prior, average=False)[0].forced[0])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"always": ["z11"]}, "'z11'.*Did you mean 'z1'"),
        ({"doubtful_instruments": ["a"]}, "'a'.*not an instrument"),
        ({"equation_inclusion": {"a": 0.2}}, "'a'.*no equation"),
        ({"always": "a", "variable_inclusion": {"a": 0}}, "'a' both in and out"),
        ({"variable_inclusion": {"z1": 0, "z2": 0}}, "'x' is left without an instrument"),
        ({"max_size": 0}, "max_size leaves no identified model"),
        ({"expected_size": 4}, "4 candidates of 'y'"),
        ({"theory_inclusion": {"t": 0.5}}, "'t'.*no theory"),
        ({"slab_scale": -1}, "slab_scale.*positive"),
        ({"slab_scale": "big"}, "slab_scale.*positive"),
        ({"inclusion": 1}, "inclusion.*between"),
        ({"variable_inclusion": 0.3}, "mapping"),
        ({"g_prior": "brick"}, "Did you mean 'bric'"),
        ({"groups": ["a", "b"]}, "need names"),
        ({"heredity": "yes"}, "True or False"),
        ({"slab_scael": 2}, "Did you mean 'slab_scale'"),
        ({"slab": "independant"}, "Did you mean 'independent'"),
        ({"separate_levels": ["cc"]}, "separate_levels names 'cc'"),
    ],
)
def test_a_bad_prior_is_named(fields, message):
    with pytest.raises(ivb.InputError, match=message):
        space_of(ivb.Prior().replace(**fields))


def test_a_prior_survives_json_and_describes_itself():
    assert ivb.Prior(**json.loads(json.dumps(RICH.to_dict()))).to_dict() == RICH.to_dict()
    assert ivb.Prior.paper(slab_scale=2).describe() == "paper, slab_scale=2"
    assert ivb.Prior().describe() == "default"


@pytest.mark.parametrize("probability", [1, 0.9])
def test_confidence_in_a_doubtful_instrument_does_not_make_it_invalid(probability):
    space, layout = space_of(ivb.Prior(doubtful_instruments=True, variable_inclusion={"z1": probability}))
    column = layout.columns.index("z1")
    assert space.choices.free[0, column]
    assert space.choices.log_odds[0, column] == 0
    assert space.forced[1, column] == (probability == 1)
    stated = space_of(ivb.Prior(doubtful_instruments=True, variable_inclusion={"z1": {"y": 1}}))[0]
    assert stated.forced[0, column]


@pytest.mark.parametrize("separate", [True, ["c"]])
def test_levels_can_be_selected_one_by_one(separate):
    together, layout = space_of(ivb.Prior())
    assert named(layout, together.choices.groups[0, 0]) == {"c[1]", "c[2]"}
    apart = space_of(ivb.Prior(separate_levels=separate))[0]
    assert apart.choices.groups is None
    assert {"c[1]", "c[2]"} <= named(layout, apart.choices.counted[1])


def test_chains_start_from_different_instruments():
    space, layout = space_of(ivb.Prior(max_size=1))
    assert {frozenset(named(layout, anchor[1])) for anchor in space.anchors} == {
        frozenset({"Intercept", z}) for z in ("z1", "z2")
    }
