"""The rows that each refit goes without."""

import jax
import numpy as np
import pytest

from ivbma_jax.analysis.prediction.folds import assign_folds, left_out
from ivbma_jax.data.formula import from_formula
from ivbma_jax.model.padding import padded
from ivbma_jax.run.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.mark.parametrize("absorb", [None, "unit", ["unit", "year"]], ids=str)
@pytest.mark.parametrize("folds", [3, 10])
def test_refits_that_read_the_rows_share_one_shape_and_never_see_a_row_that_they_score(
    formula, make_frame, absorb, folds
):
    rng = np.random.default_rng(0)
    frame = make_frame(rows=203).assign(unit=rng.integers(0, 70, 203), year=rng.integers(0, 5, 203))
    data = from_formula(formula, frame, absorb=absorb)
    fold = assign_folds(data, folds, 0)

    def shapes(same_shape):
        models = [
            Settings.parse(errors="t").model(data.hold_out(rows)[0]) for rows in left_out(data, fold, same_shape, 0)
        ]
        return {(jax.tree.structure(model), *map(np.shape, jax.tree.leaves(model))) for model in map(padded, models)}

    assert len(shapes(True)) == 1 < len(shapes(False))
    for number, rows in enumerate(left_out(data, fold, True, 0)):
        own = np.flatnonzero(fold == number)
        scorable = own[np.isfinite(data.hold_out(own)[1].y.ravel())]
        assert set(scorable) <= set(rows)
