import json
import unicodedata

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import InputError


def sample(rows=90, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 6)), columns=["y", "x", "z", "z2", "w", "v"])
    return frame.assign(
        g=rng.choice(["a", "b", "c"], rows),
        h=rng.choice(["p", "q"], rows),
        k=rng.integers(1, 4, rows),
        size=rng.uniform(1, 5, rows),
        flag=rng.random(rows) < 0.5,
    )


def stored(data):
    meta, arrays = data.to_storage()
    return Dataset.from_storage(json.loads(json.dumps(meta, sort_keys=True)), arrays)


def matrix(data):
    return np.c_[data.z, data.w, data.x, data.y]


@pytest.mark.parametrize(
    ("formula", "controls", "intercept"),
    [
        ("y ~ [x ~ z]", (), True),
        ("y ~ 0 + [x ~ z]", (), False),
        ("y ~ [x ~ z] - 1", (), False),
        ("y ~ -1 + w + [x ~ z]", ("w",), False),
        ("y ~ 0 + log(size) + [x ~ z]", ("log(size)",), False),
        ("y ~ 1 + w + [x ~ z] +\n v", ("w", "v"), True),
        ("y ~ [x ~ z] + w:v + w", ("w:v", "w"), True),
        ("y ~ g + [x ~ z]", ("g[T.b]", "g[T.c]"), True),
        ("y ~ 0 + g + [x ~ z]", ("g[a]", "g[b]", "g[c]"), False),
        ("y ~ C(k) + flag + [x ~ z]", ("C(k)[T.2]", "C(k)[T.3]", "flag"), True),
    ],
)
def test_syntax(formula, controls, intercept):
    data = from_formula(formula, sample())
    assert (data.names.columns, data.intercept) == (("z", *controls, "x", "y"), intercept)


@pytest.mark.parametrize(
    "controls",
    [
        "g*h",
        "g:h",
        "w + g:w",
        "0 + g:h + w",
        "g + w + g:w + v:h",
        "poly(w, 3) + bs(v, df=4) + scale(size)",
        "cr(w, df=3, constraints='center') + center(np.log(size))",
        "C(g, contr.sum) + C(k, contr.treatment(base=2))",
        "C(g, Treatment('b')) + C(k, contr.poly) + C(h, levels=['q', 'p'])",
        "I(w**2) + {v / size} + I(np.where(g == 'a', 1, 0))",
    ],
)
def test_columns_match_formulaic_and_survive_storage(controls):
    frame = sample()
    data = from_formula(f"y ~ {controls} + [x ~ z]", frame)
    expected = formulaic.model_matrix(controls, frame).drop(columns="Intercept", errors="ignore")
    assert sorted(data.names.controls) == sorted(expected)
    np.testing.assert_allclose(data.w, expected[list(data.names.controls)], atol=1e-12)
    rows = stored(data).encode(frame.iloc[5:7])
    np.testing.assert_allclose(matrix(rows), matrix(data)[5:7], atol=1e-12)
    assert list(rows.index) == [5, 6]


def test_categories_are_full_rank_across_roles():
    data = from_formula("y ~ 0 + h + w + [x + x:w ~ g + g:h]", sample())
    assert data.names.instruments == ("g[T.b]", "g[T.c]", "g[T.b]:h[T.q]", "g[T.c]:h[T.q]")
    assert dict(data.names.terms)["g"] == ("g[T.b]", "g[T.c]")
    assert dict(data.names.parents) == {"g:h": ("g", "h"), "x:w": ("w", "x")}


@pytest.mark.parametrize("name", ["a b", "a.b", "née", "a[1] ~ b", "1+1", "it's", "class", "exit()", "log"])
def test_awkward_names_stay_names(name):
    frame = sample().rename(columns={"size": name})
    data = from_formula(f"y ~ `{name}` + [x ~ np.log(`{name}`):z]", frame)
    assert data.names.controls == (name,)
    np.testing.assert_allclose(stored(data).encode(frame).z[:, 0], np.log(frame[name]) * frame.z)


def test_names_match_despite_case_padding_and_unicode_form():
    frame = sample().rename(columns={"w": unicodedata.normalize("NFD", " NÉE "), "size": "a.b"})
    data = from_formula("y ~ née + log(a.b) + [x ~ z]", frame)
    np.testing.assert_array_equal(data.w, np.c_[sample().w, np.log(sample()["size"])])


def test_containers_and_booleans_give_the_same_data():
    frame, formula = sample(), "y ~ g + [x ~ flag]"
    expected = from_formula(formula, frame.astype({"flag": int})).fingerprint()
    others = [
        frame,
        frame.convert_dtypes(),
        frame.astype({"flag": str, "g": "category"}),
        frame.to_dict("list"),
        pl.from_pandas(frame),
    ]
    assert {from_formula(formula, other).fingerprint() for other in others} == {expected}


def test_missing_rows_leave_every_role_at_once():
    frame = sample().assign(unused=np.nan)
    for row, column in enumerate(["y", "z", "g", "size", "w"]):
        frame.loc[row, column] = np.nan
    formula = "y ~ g + center(v) + I(w > 0) + [x ~ z]"
    data = from_formula(formula, frame, weights="size")
    assert (data.dropped, data.index[0]) == (5, 5)
    assert "Dropped 5 of 90" in data.notes[0]
    assert data.fingerprint() == from_formula(formula, frame[5:], weights="size").fingerprint()
    assert np.flatnonzero(np.isnan(matrix(data.encode(frame))).any(axis=1)).tolist() == [0, 1, 2, 4]


def test_a_lag_does_not_reach_across_a_dropped_row():
    frame = sample()
    frame.loc[4, "y"] = np.nan
    data = from_formula("y ~ [x ~ lag(x)]", frame)
    np.testing.assert_array_equal(data.z[:, 0], frame.x.shift().drop([0, 4]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [x]", "no endogenous"),
        ("y ~ [ ~ z]", "no endogenous"),
        ("[x ~ z]", "no outcome"),
        ("y ~ [x ~ z", "do not pair"),
        ("y ~ w*[x ~ z]", "Join the brackets"),
        ("y ~ w v + [x ~ z]", "Cannot read 'w v'"),
        ("y ~ . + [x ~ z]", "List the columns"),
        ("y ~ [x + w ~ z]", "not identified"),
        ("y ~ sizee + [x ~ z]", "Did you mean 'size'"),
        ("y ~ log(sizee) + [x ~ z]", "Did you mean 'size'"),
        ("y ~ z + [x ~ z]", "'z' is both an instrument and a control"),
        ("y ~ x:w + [x ~ z]", "'x:w'.*belongs in the brackets"),
        ("y ~ I(x**2) + [x ~ z]", "belongs in the brackets"),
        ("y ~ [x ~ z + exp(y)]", "built from 'y'"),
        ("y ~ twin + [x ~ z]", "'z' is fitted exactly by 'twin'.*not identified"),
        ("y ~ [I(twin + 1) ~ z]", "one variable under two names"),
        ("y ~ w + [x ~ tenth]", "'tenth' is constant.*not identified"),
        ("tenth ~ [x ~ z]", "outcome 'tenth' is constant"),
        ("y ~ log(w) + [x ~ z]", r"'log\(w\)' is undefined"),
        ("y ~ I(1 / (k - 1)) + [x ~ z]", "infinite"),
        ("y ~ log(g) + [x ~ z]", "'g' holds text"),
        ("y ~ stray + [x ~ z]", "'stray' is mostly numbers, but data row 1 holds 'oops'"),
        ("h ~ [x ~ z]", "'h' is the outcome, so it must be numeric"),
        ("y ~ [g ~ z + z2]", "'g' is endogenous, so it must be numeric"),
        ("y ~ empty + [x ~ z]", "Only 0 of 90 rows.*'empty'"),
        ("y ~ C(w):C(v) + [x ~ z]", "limit is 2,000"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst") + " + [x ~ z]", "limit is 2,000"),
    ],
)
def test_bad_formulas(formula, message):
    frame = sample()
    frame = frame.assign(twin=frame.z, tenth=0.1, empty=np.nan, stray=["oops", *frame.w[1:]])
    with pytest.raises(InputError, match=message) as error:
        from_formula(formula, frame)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_too_few_rows(rows):
    with pytest.raises(InputError, match="too few"):
        from_formula("y ~ [x ~ z]", sample(rows))


def test_notes_on_missing_value_codes_and_identifiers():
    frame = sample().assign(share=np.linspace(0, 99, 90), person=[f"p{row}" for row in range(90)])
    assert from_formula("y ~ share + [x ~ z]", frame).notes == ()
    assert "If it is an ID" in from_formula("y ~ person + [x ~ z]", frame).notes[0]
    frame.loc[3, "w"] = -999
    assert "'w' has the value -999" in from_formula("y ~ w + [x ~ z]", frame).notes[0]


@pytest.mark.parametrize("spelling", ["New\u00a0York", "New  York", " New\tYork\n"])
def test_spacing_does_not_split_a_level(spelling):
    clean = sample().assign(city=["New York", "Oslo", "Rome"] * 30)
    typed = clean.copy()
    typed.loc[0, "city"] = spelling
    data = from_formula("y ~ city + [x ~ z]", typed)
    assert data.notes == ()
    np.testing.assert_array_equal(matrix(data.encode(typed)), matrix(data.encode(clean)))
    assert data.names.controls == ("city[T.Oslo]", "city[T.Rome]")


def test_levels_that_differ_only_in_case_stay_apart_with_a_note():
    data = from_formula("y ~ city + [x ~ z]", sample().assign(city=["Oslo", "oslo", "Rome"] * 30))
    assert len(data.names.controls) == 2
    assert "'city' has the separate levels 'Oslo' and 'oslo'" in data.notes[0]


def test_encode_reports_absent_columns_and_unseen_levels():
    frame = sample()
    data = from_formula("y ~ g + w + [x ~ z]", frame)
    rows = data.encode(frame[["g", "x"]])
    assert rows.missing == ("z", "w", "y")
    assert np.isnan(matrix(rows)).all(axis=0).tolist() == [True, False, False, True, False, True]
    assert data.encode(frame[:0]).w.shape == (0, 3)
    with pytest.raises(InputError, match="'g' has the level 'new'"):
        data.encode(frame.assign(g="new"))


@pytest.mark.filterwarnings("ignore:.*computed afresh")
@pytest.mark.parametrize("term", ["w.abs()", "double(w)", "np.cumsum(w)", "I([a for a in w])"])
def test_a_stored_formula_needs_trust_beyond_the_allow_list(term):
    frame, context = sample().assign(a=1), {"double": lambda values: 2 * values}
    data = from_formula(f"y ~ {term} + [x ~ z]", frame, context=context)
    np.testing.assert_array_equal(data.encode(frame).w, data.w)
    with pytest.raises(InputError, match="trust=True"):
        stored(data).encode(frame)
    np.testing.assert_array_equal(stored(data).encode(frame, trust=True, context=context).w, data.w)


@pytest.mark.parametrize(
    "code",
    ["open({path!r}, 'w')", "np.save({path!r}, _column_0)", "I(_column_0).to_csv({path!r})", "9**9**9"],
)
def test_an_edited_file_runs_nothing(code, tmp_path):
    meta, arrays = from_formula("y ~ [x ~ exp(z)]", sample()).to_storage()
    meta["encoding"]["factors"][0]["code"] = code.format(path=str(tmp_path / "out"))
    with pytest.raises(InputError, match="trust=True"):
        Dataset.from_storage(meta, arrays).encode(sample())
    assert not list(tmp_path.iterdir())


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.integers(1, 4),
    st.sampled_from(["crossed", "disconnected", "nested"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_absorbing_equals_explicit_dummies(count, layout, weighted, seed):
    rng, frame = np.random.default_rng(seed), sample(seed=seed)
    codes = rng.integers(0, 7, size=(count, 90))
    if layout == "disconnected":
        codes += 10 * rng.integers(0, 2, 90)
    if layout == "nested":
        codes[1:] = codes[0] // 2
    absorb = [f"f{index}" for index in range(count)]
    frame[absorb] = codes.T
    data = from_formula("y ~ w + [x ~ z]", frame, absorb=absorb, weights="size" if weighted else None)

    dummies = pd.get_dummies(frame[absorb], columns=absorb).to_numpy(float)
    root = np.sqrt(frame[["size"]].to_numpy()) if weighted else 1
    raw = frame[["z", "w", "x", "y"]].to_numpy()
    residuals = raw - dummies @ np.linalg.lstsq(root * dummies, root * raw, rcond=1e-10)[0]
    np.testing.assert_allclose(matrix(data), residuals, atol=1e-9)
    assert data.reduction.count == 90 - np.linalg.matrix_rank(dummies)
    assert not data.intercept
    rows = stored(data).encode(frame[:4])
    np.testing.assert_allclose(matrix(rows), residuals[:4], atol=1e-9)
    np.testing.assert_allclose(rows.y + rows.offset, frame.y[:4])


def test_swallowed_variables():
    frame = sample()
    frame["fixed"] = 1e9 + frame.k * 0.1 + (frame.h == "p")
    data = from_formula("y ~ fixed*w + h + [x ~ z]", frame.assign(fixed=frame.fixed - 1e9), absorb=["k", "h"])
    assert data.names.controls == ("w", "fixed:w")
    assert data.names.parents == (("fixed:w", ("w",)),)
    assert "swallow 'fixed' and 'h[T.q]'" in data.notes[0]
    assert data.encode(frame).w.shape == (90, 2)
    for formula in ("y ~ [fixed ~ z]", "fixed ~ [x ~ z]", "y ~ [x ~ fixed]"):
        with pytest.raises(InputError, match="swallow 'fixed'"):
            from_formula(formula, frame, absorb=["k", "h"])


def test_an_identity_among_endogenous_variables_and_instruments_is_allowed():
    frame = sample().eval("exper = z - x - 6").eval("blend = x + w").eval("known = z + w")
    assert from_formula("y ~ w + [x + exper + I(exper**2) ~ z2 + z + I(z**2)]", frame).notes == ()
    for other in ("blend", "known"):
        with pytest.raises(InputError, match=f"'{other}' is fitted exactly"):
            from_formula(f"y ~ w + [x + {other} ~ z2 + z]", frame)
    with pytest.raises(InputError, match="'y' is fitted exactly"):
        from_formula("y ~ w + [x + exper ~ z2 + z]", frame.eval("y = exper + w"))


@pytest.mark.parametrize(
    ("term", "current"),
    [
        *((term, True) for term in ("x.diff()", "I(x - lag(x))", "I(x.groupby(k).diff())", "I(y * lag(z))")),
        *((term, False) for term in ("lag(x, 2)", "lag(x.diff())", "I(x.shift(1).diff())", "I(x.groupby(k).shift())")),
    ],
)
def test_a_difference_holds_the_current_value_and_a_lag_does_not(term, current):
    assert any("built from" in note for note in from_formula(f"y ~ [x ~ {term}]", sample()).notes) == current
