"""Padded models stand for the same posterior, in a few shapes."""

import jax
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.model.padding import padded

rng = np.random.default_rng(0)
Y, X, Z, W = rng.normal(size=40), rng.normal(size=40), rng.normal(size=(40, 3)), rng.normal(size=(40, 12))


def build(controls, **options):
    with jax.enable_x64(True):
        return ivb.Model.from_arrays(Y, X, Z, W[:, :controls], **options).astype(np.float64)


def test_neighbouring_sizes_share_one_program():
    def outline(model):
        leaves, structure = jax.tree.flatten(padded(model))
        return structure, *(leaf.shape for leaf in leaves)

    assert len({outline(build(controls)) for controls in range(6, 13)}) == 1


@pytest.mark.parametrize(("errors", "columns"), [("t", 4), ("normal", 9)])
def test_many_rows_that_each_step_reads_are_not_padded(errors, columns):
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(*rng.normal(size=(4, 100_000)), errors=errors).astype(np.float64)
    assert padded(model).columns.design.shape[1] == len(padded(model).layout.columns) == columns


@pytest.mark.parametrize(
    "options",
    [{"prior": ivb.Prior(doubtful_instruments=True, max_size=4, groups={"g": ["W1", "W2"]})}, {"errors": "t"}],
)
def test_padding_changes_no_density(options):
    model = build(2, **options)
    with jax.enable_x64(True):
        state = ivb.init(jax.random.key(0), model)
        shapes = jax.eval_shape(ivb.init, jax.random.key(0), padded(model))
        wide = jax.tree.map(
            lambda leaf, to: (
                np.pad(leaf, [(0, b - a) for a, b in zip(leaf.shape, to.shape, strict=True)]) if leaf.ndim else leaf
            ),
            state,
            shapes,
        )
        assert wide.first_stage_coef.shape == (1, 8)
        assert ivb.log_density(wide, padded(model)) == pytest.approx(ivb.log_density(state, model))
