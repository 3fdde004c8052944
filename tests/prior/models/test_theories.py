"""Stated probabilities of theories, against a sum over every model."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivbma_jax as ivb
from ivbma_jax.data.names import Names
from ivbma_jax.equations.layout import Layout
from ivbma_jax.prior.models.space_builder import build_space

LAYOUT = Layout(Names.numbered(1, 2, 6), True)
THEORIES = {"a": ["W1", "W2", "W3"], "b": ["W3", "W4"], "c": ["W5"]}
MASKS = np.c_[np.zeros((256, 2), bool), list(itertools.product([False, True], repeat=8))]


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"size_prior": "beta-binomial"},
        {"max_size": 3, "inclusion": 0.7},
        {"size_prior": "beta-binomial", "expected_size": 2, "groups": {"g": ["W1", "W6"]}},
    ],
)
@settings(max_examples=5)
@given(stated=st.lists(st.floats(0.1, 0.8), min_size=3, max_size=3))
def test_each_theory_gets_its_stated_probability(fields, stated):
    prior = ivb.Prior(theories=THEORIES, theory_inclusion=dict(zip(THEORIES, stated, strict=True)), **fields)
    masks = MASKS[MASKS[:, 2] == MASKS[:, 7]] if prior.groups else MASKS
    with jax.enable_x64(True):
        weights = np.asarray(jax.nn.softmax(jax.vmap(build_space(prior, LAYOUT, True).of(1).log_weight)(masks)))
    found = [weights @ masks[:, LAYOUT.mask(members)].any(1) for members in THEORIES.values()]
    np.testing.assert_allclose(found, stated, atol=2e-3)


def test_a_stated_probability_may_be_traced():
    def weight(stated):
        prior = ivb.Prior(theories=THEORIES, theory_inclusion={"c": stated})
        return build_space(prior, LAYOUT, True).choices.theory_weight[1, 0]

    assert jax.grad(weight)(0.2) == pytest.approx(1 / (0.2 * 0.8), rel=1e-4)
