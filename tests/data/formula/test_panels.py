"""Lags, leads and differences in panels, against a merge on the unit and the time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import InputError

PANEL = ("firm", "year")
CLOCKS = {
    "years": lambda t: 2000 + t,
    "every fifth": lambda t: 1990.0 + 5 * t,
    "text": lambda t: (8 + t).astype(str),
    "months' ends": lambda t: pd.date_range("2019-11-30", periods=8, freq="ME")[t],
    "quarters as text": lambda t: pd.date_range("2019-01-01", periods=8, freq="QS").strftime("%Y-%m-%d")[t],
    "four weeks": lambda t: pd.date_range("2019-01-01", periods=8, freq="28D")[t],
    "days with a change of clocks": lambda t: pd.date_range("2021-03-25", periods=8, tz="Europe/Paris")[t],
    "periods": lambda t: pd.period_range("2019Q3", periods=8, freq="Q")[t],
    "waves": lambda t: pd.Categorical.from_codes(t, list("hgfedcba"), ordered=True),
}


def panel(seed=0, share=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(96, 4)), columns=list("yxzw"))
    frame = frame.assign(firm=np.arange(96) // 8, year=np.arange(96) % 8, g=rng.choice(list("abc"), 96))
    return frame.sample(frac=share, random_state=seed)


def earlier(frame, name, periods=1):
    return frame[[*PANEL]].merge(frame.assign(year=frame.year + periods), "left", [*PANEL])[name].to_numpy()


TERMS = {
    "lag(w)": lambda d: earlier(d, "w"),
    "lag(w, 2)": lambda d: earlier(d, "w", 2),
    "lead(w)": lambda d: earlier(d, "w", -1),
    "w.shift(-2)": lambda d: earlier(d, "w", -2),
    "diff(w)": lambda d: d.w - earlier(d, "w"),
    "w.diff(periods=2)": lambda d: d.w - earlier(d, "w", 2),
    "w.pct_change()": lambda d: d.w / earlier(d, "w") - 1,
    "lag(w.diff())": lambda d: earlier(d, "w") - earlier(d, "w", 2),
    "I(lag(w) > 0)": lambda d: np.sign(earlier(d, "w")).clip(0),
    "I(lag(g) == 'a')": lambda d: pd.Series(earlier(d, "g")).map({"a": 1, "b": 0, "c": 0}),
    "center(lag(w))": lambda d: earlier(d, "w") - np.nanmean(earlier(d, "w")),
    "lag(center(w))": lambda d: earlier(d, "w") - d.w.mean(),
}


@given(st.sampled_from(list(TERMS)), st.sampled_from(list(CLOCKS)), st.integers(0, 99))
def test_lags_stay_within_units_and_respect_gaps_in_any_order_of_the_rows(term, clock, seed):
    frame = panel(seed, 0.8)
    frame.iloc[0, frame.columns.get_loc("w")] = np.nan
    right = np.asarray(TERMS[term](frame), float)
    frame = frame.assign(year=CLOCKS[clock](frame.year.to_numpy()))
    data = from_formula(f"y ~ {term} + [x ~ z]", frame, panel=PANEL)
    np.testing.assert_array_equal(data.index, np.flatnonzero(~np.isnan(right)))
    np.testing.assert_allclose(data.w[:, 0], right[data.index])
    assert any("gap(s)" in note for note in data.notes)
    saved = Dataset.from_storage(*data.to_storage())
    np.testing.assert_allclose(saved.encode(frame[::-1]).w[::-1, 0], right)


@pytest.mark.parametrize("term", ["scale({})", "poly({}, 2)", "bs({}, df=4)", "cr({}, df=3)", "C({} > 0)"])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_transform_of_a_lag_learns_from_the_rows_that_have_one(term, is_named):
    frame = panel()
    lagged = frame.assign(u=earlier(frame, "w") if is_named else frame.w.shift())
    found = from_formula(f"y ~ {term.format('lag(w)')} + [x ~ z]", frame, panel=PANEL if is_named else None)
    np.testing.assert_allclose(found.w, from_formula(f"y ~ {term.format('u')} + [x ~ z]", lagged).w, atol=1e-12)
    np.testing.assert_allclose(found.encode(frame).w[found.index], found.w, atol=1e-12)


def test_the_index_or_crossed_columns_may_name_the_unit_and_new_data_need_them():
    frame, formula = panel(), "y ~ [x ~ lag(z)]"
    data = from_formula(formula, frame, panel=PANEL)
    crossed = from_formula(formula, frame.assign(a=frame.firm // 3, b=frame.firm % 3), panel=["a^b", "year"])
    assert data.fingerprint() == crossed.fingerprint()
    assert data.fingerprint() == from_formula(formula, frame.set_index([*PANEL]), panel=PANEL).fingerprint()
    without = data.encode(frame.drop(columns="year"))
    assert without.missing == ("year",) and np.isnan(without.z).all()


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("lag(w)", {"absorb": "firm"}, "panel=('firm'"),
        ("w.diff()", {"cluster": "firm"}, "panel=('firm'"),
        ("w.cumsum()", {"cluster": "firm"}, "panel=('firm'"),
        ("I(w.rolling(2, 1).mean())", {"panel": PANEL}, "order of the rows"),
        ("I(w.groupby(firm).shift())", {"panel": PANEL}, "order of the rows"),
        ("I(w.groupby(firm).shift())", {"absorb": "firm"}, None),
        ("C(g, contr.diff())", {"absorb": "firm"}, None),
        ("lag(w)", {"absorb": "firm", "panel": PANEL}, None),
        ("lag(w)", {}, None),
    ],
)
def test_what_goes_by_the_order_of_a_panels_rows_is_noted(term, options, message):
    notes = [
        note
        for note in from_formula(f"y ~ {term} + [x ~ z]", panel(), **options).notes
        if "order" in note or "previous" in note
    ]
    assert [message in note and term in note for note in notes] == ([True] if message else [])


@pytest.mark.parametrize(
    ("changes", "option", "message"),
    [
        ({}, "firm", "two columns"),
        ({}, ("firm", "firm"), "both the unit and the time"),
        ({}, ("g", "year"), "more than one row where 'year' is"),
        ({}, ("w", "year"), "no panel"),
        ({"year": lambda d: d.year / 4}, PANEL, "no whole number"),
        ({"year": lambda d: "wave " + d.year.astype(str)}, PANEL, "how far apart"),
    ],
)
def test_a_bad_panel_is_refused(changes, option, message):
    with pytest.raises(InputError, match=message):
        from_formula("y ~ [x ~ lag(z)]", panel().assign(**changes), panel=option)
