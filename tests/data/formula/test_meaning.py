"""A formula means what a researcher means by it, or says that it does not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import DataWarning, InputError

rng = np.random.default_rng(0)
ROWS = 120
W, V, K = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.integers(0, 3, ROWS)
DATES = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(200 * K, "D"))
SCALE = ["low", "mid", "high"]
FRAME = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["y", "x", "z", "z2"]).assign(
    w=W,
    v=V,
    k=K,
    flag=V > 0,
    coded=pd.Categorical(K),
    spelt=K.astype(str),
    word=np.array(SCALE)[K],
    grade=pd.Categorical.from_codes(K, SCALE, ordered=True),
    date=DATES,
    day=DATES.dt.date,
    iso=DATES.dt.strftime("%Y-%m-%d"),
    zoned=DATES.dt.tz_localize("Europe/Oslo"),
    firm=np.arange(ROWS) // 8,
    year=np.arange(ROWS) % 4,
)


def control(term, frame=FRAME, **options):
    return from_formula(f"y ~ {term} + [x ~ z]", frame, **options)


def stored(data):
    return Dataset.from_storage(*data.to_storage())


MEANINGS = {
    "I((w > 0) + (v > 0))": (W > 0) * 1 + (V > 0),
    "I((w > 0) - flag)": (W > 0) * 1 - (V > 0),
    "I(-(w > 0))": -1 * (W > 0),
    "I(~flag & (w > 0))": (V <= 0) & (W > 0),
    "I(not flag or w > 0)": (V <= 0) | (W > 0),
    "I((w > 0) ^ flag)": (W > 0) != (V > 0),
    "I(0 < w < 1)": (W > 0) & (W < 1),
    "I(flag == 'True')": V > 0,
    "I(w^2 + v)": W**2 + V,
    "I(w * 10**-3)": W / 1000,
    "I(k^(1/2))": K**0.5,
    "ifelse(flag == TRUE, w, 0)": W * (V > 0),
    **{f"I({name} == 1)": K == 1 for name in ("coded", "spelt")},
    **{f"I({name} == '1')": K == 1 for name in ("k", "coded", "spelt")},
    "I(coded > 0)": K > 0,
    "I(coded * w)": K * W,
    "log1p(coded)": np.log1p(K),
    "I(coded.isin([0, 2]))": K != 1,
    "I(word not in ('low', 'mid'))": K == 2,
    "I((word == 'mid') * spelt)": K == 1,
    "I(grade >= 'mid')": K >= 1,
    "I('mid' < grade)": K == 2,
    **{f"I({name} > '2020-03-01')": K > 0 for name in ("date", "day", "iso", "zoned")},
    **{f"I({name} == '2020-01-01')": K == 0 for name in ("date", "day", "iso", "zoned")},
    **{f"I({name} - {name}.min())": 200 * K for name in ("date", "day", "iso")},
    "I((date - '2020-01-01').dt.days / 100)": 2 * K,
    "I(iso.dt.year)": 2020 + (K == 2),
    "I((w - w.mean()) / np.std(w))": (W - W.mean()) / W.std(),
    "I(w.min()**2 * (w > w.quantile(0.3)))": W.min() ** 2 * (np.quantile(W, 0.3) < W),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_has_its_meaning_in_the_fit_and_in_a_few_new_rows(term):
    data = control(term)
    assert data.notes == ()
    np.testing.assert_allclose(data.w[:, 0], MEANINGS[term])
    new = FRAME[K == 2][:3].astype({"grade": str})
    np.testing.assert_allclose(stored(data).encode(new).w, data.w[new.index])


def test_a_comparison_with_a_missing_lag_is_missing():
    data = control("np.where(lag(w) > 0, 1, 2)")
    np.testing.assert_array_equal(data.w[:, 0], 2 - (W[:-1] > 0))


@pytest.mark.parametrize("term", ["w.rank()", "I(w.groupby(firm).transform('mean'))"])
def test_prediction_warns_of_a_term_that_depends_on_the_other_rows(term):
    with pytest.warns(DataWarning, match="computed afresh"):
        control(term).encode(FRAME[:5])


@pytest.mark.parametrize(
    ("formula", "note"),
    [
        ("y ~ [x ~ z-z2]", "'z2' was not in it"),
        ("y ~ [x - w ~ z]", r"I(a - b)"),
        ("y ~ w - nosuch + [x ~ z]", "'nosuch' was not in it"),
        ("y ~ [x ~ -w + z]", "'w' was not in it"),
        *((f"y ~ w + {power} + [x ~ z]", "I(w**2)") for power in ("w^2", "w**2", "w*w", "w:w", "v:w:w", "(w)**3")),
        ("y ~ log(k + 1)^2 + [x ~ z]", "I(log(k + 1)**2)"),
        ("y ~ w + w + [x ~ z]", "'w' twice"),
        ("y ~ exp(w) + v + exp(w) + [x ~ z]", "'exp(w)' twice"),
        ("y ~ [x ~ z - 1]", "does nothing"),
        ("y ~ [x ~ z/w]", "I(z / w)"),
        ("y ~ I(w * (word == 'hihg') + v) + [x ~ z]", "Did you mean 'high'"),
        *((f"y ~ {name} + [x ~ z]", f"C({name})") for name in ("day", "iso")),
    ],
)
def test_whatever_is_written_to_no_effect_gets_a_note(formula, note):
    assert note in " ".join(from_formula(formula, FRAME).notes)


@pytest.mark.parametrize(
    "terms",
    ["(w + v + k)**2 - w:v", "w + v + w*v", "(w + v)*k + (w + v):year", "word/w", "C(iso)", "w - 1", "I(w - 1)"],
)
def test_ordinary_algebra_gets_none(terms):
    assert control(terms).notes == ()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - w ~ [x ~ z]", r"I\(y - w\)"),
        ("y^2 ~ [x ~ z]", r"I\(y\*\*2\)"),
        ("y / w ~ [x ~ z]", r"I\(y / w\)"),
        ("y ~ I(w^v) + [x ~ z]", r"a power is \*\*"),
        ("y ~ I(word > 'low') + [x ~ z]", "ordered category"),
        ("y ~ I(grade > 'top') + [x ~ z]", "'top' is not one of the ordered levels"),
        ("y ~ I(w == 'low') + [x ~ z]", "compares numbers with the text 'low'"),
        ("y ~ I(date > '01/02/2020') + [x ~ z]", "year first"),
        ("y ~ date + [x ~ z]", r"C\(date\).*trend"),
        ("y ~ i.firm + [x ~ z]", r"C\(firm\)"),
        ("y ~ i(firm) + [x ~ z]", r"C\(name\)"),
        ("y ~ [x ~ z] | firm[year]", r"C\(firm\):year"),
        ("y ~ [x ~ z] | firm | year", "too many"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_spelling(formula, message):
    with pytest.raises(InputError, match=message):
        from_formula(formula, FRAME)


def test_spellings_of_fixed_effects_agree():
    cells = FRAME.assign(cell=FRAME.k * 4 + FRAME.year)
    expected = control("w", cells, absorb=["firm", "cell"])
    panel = FRAME.set_index(["firm", "year"])
    for data in (
        *(control("w", absorb=["firm", f"k{mark}year"]) for mark in "^:#"),
        control("w", panel, absorb=["firm", "k ^ year"]),
        from_formula("y ~ w + [x ~ z] | firm + k^year", FRAME, absorb=["firm", "k^year"]),
        from_formula("y ~ w | firm + k^year | x ~ z", FRAME),
    ):
        assert data.absorbed == ("firm", "k^year")
        np.testing.assert_array_equal(data.groups, expected.groups)
        np.testing.assert_allclose(stored(data).encode(panel[:5]).w, expected.w[:5], atol=1e-12)
    assert data.encode(FRAME.drop(columns="k")).missing == ("k",)
    np.testing.assert_array_equal(control("w", panel, cluster="k^year").clusters[:, 0], cells.cell)


@pytest.mark.parametrize("term", ["factor(k)", "as.factor(k)"])
def test_r_spells_a_category_as_a_factor(term):
    np.testing.assert_array_equal(control(term).w, control("C(k)").w)


def test_a_natural_spline_leaves_the_constant_to_the_model():
    data = control("cr(w, df=3)")
    assert (data.w.shape[1], data.notes) == (3, ())
    np.testing.assert_allclose(stored(data).encode(FRAME[:4]).w, data.w[:4])
    np.testing.assert_allclose(control("0 + cr(w, df=3)").w.sum(axis=1), 1)


def test_every_library_has_the_same_base_level():
    frame = FRAME[["y", "x", "z", "word"]].sort_values("word", ascending=False)
    polars, arrow = pl.from_pandas(frame), pa.Table.from_pandas(frame)
    categorical = polars.cast({"word": pl.Categorical})
    encoded = arrow.set_column(3, "word", arrow["word"].dictionary_encode())
    for other in (categorical, categorical.lazy(), categorical.to_dict(), arrow, encoded):
        assert control("word", other).fingerprint() == control("word", frame).fingerprint()
    declared = polars.cast({"word": pl.Enum(SCALE)})
    assert control("word", declared).names.controls == ("word[T.mid]", "word[T.high]")


def test_long_identifiers_stay_apart():
    labels = [None, *(110101199003070000 + int(firm) for firm in FRAME.firm[1:])]
    columns = FRAME[["y", "x", "z", "w"]].to_dict("list") | {"id": labels}
    for frame in (columns, pl.DataFrame(columns), pa.table(columns), FRAME.assign(id=pd.array(labels))):
        np.testing.assert_array_equal(control("w", frame, absorb="id").groups[:, 0], FRAME.firm[1:])
        assert control("C(id)", frame).w.shape[1] == 14
    rounded = FRAME.assign(id=1e17 + 100.0 * FRAME.firm)
    assert "may have been merged" in control("w", rounded, absorb="id").notes[0]


@pytest.mark.parametrize(
    ("pair", "alike"),
    [
        *((("St. Louis", other), True) for other in ("st. louis", "St Louis", "St.-Louis.", "Ｓｔ. Louis")),
        *((pair, False) for pair in (("1.1", "11"), ("A", "A-"), ("-1", "1"), ("1-12", "11-2"))),
    ],
)
def test_labels_that_are_nearly_the_same(pair, alike):
    frame = FRAME.assign(city=np.array([*pair, "Rome"])[K])
    for data in (control("C(city)", frame), control("w", frame, absorb="city^year")):
        assert any("separate levels" in note for note in data.notes) == alike


@pytest.mark.parametrize("cells", [[":", ":", ":", "1.5", "2.5"], ["1.5 p", "2.5 e", "3.5 p", "1.5", "1.5"]])
def test_numbers_among_more_text_get_a_note(cells):
    assert "among its numbers" in control("w", FRAME.assign(w=np.resize(cells, ROWS))).notes[0]


def test_series_are_never_paired_out_of_step():
    columns = {name: FRAME[name] for name in "yxzw"}
    with pytest.raises(InputError, match="different orders"):
        control("w", columns | {"y": FRAME.y.sort_values()})
    with pytest.raises(InputError, match="different orders"):
        control("w").encode(columns | {"w": FRAME.w[::-1]})
    shifted = columns | {"w": FRAME.w.set_axis(FRAME.index + 1)}
    assert "matched by position" in control("w", shifted).notes[0]
    assert "matched by position" in from_arrays(*shifted.values()).notes[0]


@pytest.mark.parametrize(
    "codes", [[-999.999], [np.float32(-999.99)], [-(2**31)], [998], [98, 99], [-99, 9999], [77, 88, 99], [-9], [1e30]]
)
def test_codes_for_missing(codes):
    scale = 1.0 + K
    scale[:9] = np.resize(codes, 9)
    (note,) = control("w", FRAME.assign(w=scale)).notes
    assert note.count("the value") == len(codes)


@pytest.mark.parametrize("values", [range(18, 100), range(-9, 10), [88, 99], [0, 1, 5000], [-1, 0, 1]])
def test_values_that_are_no_codes(values):
    assert control("w", FRAME.assign(w=np.resize(values, ROWS))).notes == ()
