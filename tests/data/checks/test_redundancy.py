import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset, renumber
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.projections import absorb
from ivbma_jax.equations.layout import Layout
from ivbma_jax.errors import InputError


def panel(rows=240):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("yxzwv"))
    return frame.assign(state=np.arange(rows) // 40, year=2000 + np.arange(rows) % 4, quarter=rng.integers(1, 5, rows))


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.integers(0, 999), st.booleans())
def test_dependent_columns_go_together_and_leave_the_rest_as_they_were(seed, intercept):
    rng = np.random.default_rng(seed)
    y, x, *columns = rng.normal(size=(5, 40))
    planted = [False] * 3
    for dependent in rng.random(9) < 0.5:
        mix = rng.integers(-2, 3, len(columns)) @ np.array([column / (column.std() or 1) for column in columns])
        fresh = mix + intercept if dependent else rng.normal(size=40)
        columns.append(fresh * 10.0 ** rng.integers(-6, 6))
        planted.append(dependent)
    z = rng.normal(size=40)
    w, kept = np.transpose(columns), ~np.array(planted)
    data = from_arrays(y, x, z, w, intercept=intercept)
    assert sorted(data.names.omitted) == sorted(f"W{index + 1}" for index in np.flatnonzero(planted))
    assert sum("redundant" in note for note in data.notes) == any(planted)
    by_hand = from_arrays(y, x, z, w[:, kept], intercept=intercept)
    np.testing.assert_array_equal(data.reduction.factor, by_hand.reduction.factor)
    rows = Dataset.from_storage(*data.to_storage()).encode({"X": x, "Z": z, "W": w})
    np.testing.assert_array_equal(rows.w, w[:, kept])


@pytest.mark.parametrize(
    ("controls", "instruments", "absorbed"),
    [
        ("w + C(state):year", "z", ["state", "year"]),
        ("w", "z + C(year):C(quarter)", ["year"]),
        ("C(state)*C(half) + one + only + I(w - v) + w + v", "z + I(2 * z + w)", []),
    ],
)
def test_what_is_left_spans_what_was_written(controls, instruments, absorbed):
    frame = panel().eval("half = (state < 3) & (quarter > 2)").assign(one=1.0, only="a")
    data = from_formula(f"y ~ {controls} + [x ~ {instruments}]", frame, absorb=absorbed)
    (note,) = data.notes
    assert all(repr(name) in note for name in data.names.omitted)
    written = formulaic.model_matrix(" + ".join([controls, instruments, *(f"C({name})" for name in absorbed)]), frame)
    left = np.c_[data.w, data.z]
    assert np.linalg.matrix_rank(left) == left.shape[1]
    assert left.shape[1] + data.absorbed_rank + data.intercept == np.linalg.matrix_rank(written.astype(float))
    np.testing.assert_allclose(Dataset.from_storage(*data.to_storage()).encode(frame).z, data.z, atol=1e-9)


def test_a_prior_may_name_a_column_that_was_left_out():
    data = from_formula("y ~ w + copy + [x ~ z]", panel().eval("copy = 2 * w"))
    layout = Layout(data.names, data.intercept)
    np.testing.assert_array_equal(layout.mask(["w", "copy"]), layout.mask(["w"]))


@pytest.mark.parametrize(
    "formula", ["y ~ w + v + [x ~ I(w + v)]", "y ~ w + [x + v ~ z + I(z - w)]", "y ~ w + [x ~ state]"]
)
def test_an_effect_may_not_lose_its_identification(formula):
    with pytest.raises(InputError, match="not identified"):
        from_formula(formula, panel(), absorb="state")


def test_three_large_sets_of_effects():
    """The errors are built to be orthogonal to every dummy, so they are what must be left."""
    rng, cells = np.random.default_rng(0), 12_000
    workers, firms = rng.integers(0, 9_000, (cells, 2)), rng.integers(0, 7_000, (cells, 2))
    groups = np.c_[
        workers[:, [0, 0, 1, 1]].ravel(), firms[:, [0, 1, 0, 1]].ravel(), rng.integers(0, 9, cells).repeat(4)
    ]
    errors = (rng.normal(size=(cells, 1, 3)) * np.array([1, -1, -1, 1])[:, None]).reshape(-1, 3)
    effects = sum(rng.normal(size=(codes.max() + 1, 3))[codes] for codes in groups.T)
    frame = pd.DataFrame(errors + effects, columns=list("yxz")).assign(**dict(zip("abc", groups.T, strict=True)))
    data = from_formula("y ~ [x ~ z] | a + b + c", frame)
    assert frame.b.nunique() > absorb.EXACT_RANK_LEVELS
    np.testing.assert_allclose(np.c_[data.y, data.x, data.z], errors, atol=1e-9)


def test_the_rank_from_pairs_is_exact_for_crossed_effects_and_never_too_low(monkeypatch):
    crossed = renumber(np.random.default_rng(0).integers(0, [40, 25, 5], (300, 3)))
    age, period = np.divmod(np.arange(120), 10)
    layouts = [crossed, np.c_[crossed, crossed[:, 1] // 4], np.c_[age, period, age + period]]
    exact = [np.linalg.matrix_rank(pd.get_dummies(pd.DataFrame(codes).astype(str)).astype(float)) for codes in layouts]
    monkeypatch.setattr(absorb, "EXACT_RANK_LEVELS", 0)
    assert [absorb.dummy_rank(codes) - rank for codes, rank in zip(layouts, exact, strict=True)] == [0, 0, 1]
