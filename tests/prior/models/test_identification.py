import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from ivbma_jax.prior.models.identification import match

compiled = jax.jit(match, static_argnums=1)


def is_complete(edges):
    return (maximum_bipartite_matching(csr_array(edges), "column") >= 0).all()


@pytest.mark.parametrize(
    ("stages", "lock_step"), [(1, False), (3, False), (4, False), (9, False), (4, True), (9, True)]
)
@given(seed=st.integers(0, 10**6), density=st.floats(0.15, 0.6))
def test_match_agrees_with_scipy(stages, lock_step, seed, density):
    for edges in np.random.default_rng(seed).random((5, stages, stages + 2)) < density:
        complete, needed = compiled(edges, lock_step)
        assert complete == is_complete(edges)
        if complete:
            assert list(needed) == [not is_complete(edges & ~column) for column in np.eye(stages + 2, dtype=bool)]


@pytest.mark.parametrize("stages", [4, 9])
@pytest.mark.parametrize("spare", [0, 1])
def test_nested_stages_need_their_columns_unless_one_is_spare(stages, spare):
    """Stage j has the first j + spare columns, which is the edge of what counting alone can settle."""
    complete, needed = compiled(np.tri(stages, stages + 2, spare, bool)[::-1], False)
    assert complete and needed.sum() == (0 if spare else stages)
