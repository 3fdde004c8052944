"""A checkpoint belongs to all the data that its likelihood read."""

from dataclasses import replace

import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.saving.migrations import FORMAT, is_same_data

UNIT = np.arange(200) // 4


def test_what_absorbing_removes_still_counts(frame, formula):
    zeros, ones = (
        from_formula(formula, frame.assign(unit=UNIT, y=np.where(UNIT < 20, value, frame.y > 2)), absorb="unit")
        for value in (0, 1)
    )
    np.testing.assert_array_equal(zeros.y, ones.y)
    saved = Dataset.from_storage(*zeros.to_storage())
    assert is_same_data(saved, zeros, FORMAT)
    assert not is_same_data(saved, ones, FORMAT)
    assert not is_same_data(saved, replace(zeros, groups=np.roll(zeros.groups, 1, axis=0)), FORMAT)


def test_a_file_without_the_groups_is_compared_on_the_rest(frame, formula):
    data, other = (from_formula(formula, rows.assign(unit=UNIT), absorb="unit") for rows in (frame, frame.round(2)))
    saved = replace(data, groups=None, observed=None)
    assert is_same_data(saved, data, 2)
    assert not is_same_data(saved, other, 2)
