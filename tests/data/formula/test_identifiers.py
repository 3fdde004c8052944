"""Codes that are held as text, missing values that became text, and splines beyond their range."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import DataWarning

ROWS = np.arange(240)
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 4)), columns=list("yxzw"))
CODES = pd.Series(101 + ROWS % 40)


@pytest.mark.parametrize(
    ("term", "values", "is_noted"),
    [
        ("id", CODES.astype(str), True),
        ("id:w", CODES.astype(str).astype(object), True),
        ("C(id)", CODES.astype(str), False),
        ("I(id)", CODES.astype(str), False),
        ("id", CODES.astype(object), False),
        ("id", (CODES / 8).astype(str), False),
        ("id", (CODES % 2).astype(str), False),
    ],
)
def test_text_codes_that_enter_as_a_number_are_noted(term, values, is_noted):
    notes = from_formula(f"y ~ [x ~ z + {term}]", FRAME.assign(id=values)).notes
    assert ["write C(id)" in note for note in notes] == [True] * is_noted


@pytest.mark.parametrize("gap", ["nan", "None", "<NA>", "NaT", "NA"])
def test_a_missing_identifier_that_became_text_is_noted(gap):
    frame = FRAME.assign(id=CODES.astype(str).mask(CODES == 101, gap), time=ROWS // 40)
    plain = "y ~ [x ~ z]"
    for data in (
        from_formula(plain, frame, cluster="id"),
        from_formula(plain, frame, absorb="id"),
        from_formula(plain, frame, panel=("id", "time")),
        from_formula("y ~ C(id) + [x ~ z]", frame),
        from_formula("y ~ [x ~ C(id)]", frame, leave_out="id"),
        from_arrays(frame.y, frame.x, frame.z, None, cluster=frame.id),
    ):
        assert sum(f"has the label {gap!r} in 6 row(s)" in note for note in data.notes) == 1


def test_real_levels_that_look_missing_pass():
    frame = FRAME.assign(faith=np.resize(["None", "Hindu", "Sikh"], 240), land=np.resize(["NA", "ZA"], 240))
    assert not from_formula("y ~ faith + [x ~ z]", frame, absorb="land").notes


def test_a_spline_goes_on_beyond_its_range_with_a_warning():
    data = from_formula("y ~ bs(w, df=4) + [x ~ z]", FRAME)
    low, middle, high = np.quantile(FRAME.w, [0, 0.5, 1])
    new = FRAME[:3].assign(w=[low - 0.1, 0, high + 0.2])
    expected = BSpline.design_matrix(new.w, [low] * 4 + [middle] + [high] * 4, 3, extrapolate=True).toarray()
    for fitted in (data, Dataset.from_storage(*data.to_storage())):
        with pytest.warns(DataWarning, match=r"'bs\(w, df=4\)' was fitted from .* 2 new value"):
            np.testing.assert_allclose(fitted.encode(new).w, expected[:, 1:], atol=1e-12)
    with pytest.warns(DataWarning, match="extrapolated"):
        from_formula("y ~ cr(w, df=3) + [x ~ z]", FRAME).encode(new)


@pytest.mark.filterwarnings("error")
def test_a_spline_is_silent_within_its_range_or_when_told_what_to_do():
    data = from_formula("y ~ bs(w, df=4) + [x ~ z]", FRAME)
    np.testing.assert_allclose(data.encode(FRAME).w, data.w)
    clipped = from_formula("y ~ bs(w, df=4, extrapolation='clip') + [x ~ z]", FRAME)
    np.testing.assert_allclose(clipped.encode(FRAME[:1].assign(w=99)).w, [[0, 0, 0, 1]])
