"""Several outcomes, unordered responses and exposures, on their way into a data set."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.summaries import from_summaries
from ivbma_jax.errors import InputError

ROWS = 120
rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.normal(size=(ROWS, 7)), columns=["y", "v", "u", "x", "z", "z2", "w"]).assign(
    mode=rng.permutation(["bus"] * 30 + ["car"] * 55 + ["walk"] * 35),
    firm=rng.integers(0, 6, ROWS),
    years=rng.uniform(1, 5, ROWS),
)
RIGHT = "w + [x ~ z + z2]"
MODE = {"mode": "multinomial"}
DUMMIES = pd.get_dummies(FRAME["mode"])[["bus", "walk"]].to_numpy(float)


def stored(data):
    meta, arrays = data.to_storage()
    return Dataset.from_storage(json.loads(json.dumps(meta)), arrays)


def arrays(y, x=FRAME.x, **options):
    return from_arrays(y, x, FRAME[["z", "z2"]], FRAME[["w"]], **options)


def assert_alike(first, second):
    """Two data sets, or two sets of new rows."""
    for name in ("y", "x", "z", "w", "observed", "offset", "exposure"):
        ours, theirs = getattr(first, name, None), getattr(second, name, None)
        assert np.shape(ours) == np.shape(theirs), name
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y + v", FRAME[["y", "v"]]),
        ("I(y + v)", FRAME.y + FRAME.v),
        ("log(years) + I(y - v) + u", np.c_[np.log(FRAME.years), FRAME.y - FRAME.v, FRAME.u]),
        ("y + 1", FRAME.y),
    ],
)
def test_a_sum_on_the_left_lists_outcomes(left, expected):
    data = from_formula(f"{left} ~ {RIGHT}", FRAME)
    assert data.y.shape == expected.shape
    np.testing.assert_allclose(data.y, expected)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        *[(left, r"write I\(") for left in ("y - v", "y * v", "y / v", "(y + v)", "y + v - u", "y + v^2", "y + v + 1")],
        ("y + v + y", "'y' is given twice"),
        ("y + I(2 * y)", "one variable under two names"),
        ("y + v + I(y - v + w)", "fitted exactly by 'w', 'y' and 'v'"),
        ("y + x", "'x' is both"),
        ("y + poly(v, 2)", "has 2 columns"),
        ("y + mode", "the family 'multinomial'"),
        ("cbind(y, v)", r"written 'y \+ v"),
    ],
)
def test_other_left_sides_are_refused(left, message):
    with pytest.raises(InputError, match=message):
        from_formula(f"{left} ~ {RIGHT}", FRAME)


def test_summary_statistics_take_one_outcome():
    with pytest.raises(InputError, match="Fit each outcome on its own"):
        from_summaries("y + v ~ x", FRAME, {})


@pytest.mark.parametrize("options", [{}, {"absorb": "firm", "weights": "years", "exposure": "years"}])
@pytest.mark.parametrize("left", ["v", "mode"])
def test_an_outcome_taken_out_is_the_data_set_of_that_outcome(left, options):
    joint = stored(from_formula(f"y + v + mode ~ {RIGHT}", FRAME, families=MODE, **options))
    alone = from_formula(f"{left} ~ {RIGHT}", FRAME, families=MODE, **options)
    part = joint.of_outcomes(joint.names.columns_of(left))
    assert part.names == alone.names
    assert_alike(stored(part), alone)
    np.testing.assert_allclose(part.reduction.factor, alone.reduction.factor, atol=1e-10)
    np.testing.assert_allclose(part.reduction.mean, alone.reduction.mean, atol=1e-10)
    new = FRAME.drop(columns="y")[:9]
    assert part.encode(new).missing == ()
    assert_alike(part.encode(new), alone.encode(new))
    columns = [joint.names.outcomes.index(name) for name in alone.names.outcomes]
    (_, held), (_, expected) = (data.hold_out(np.arange(9)) for data in (joint, alone))
    assert_alike(part.hold_out(np.arange(9))[1], expected)
    np.testing.assert_allclose(held.offset[:, columns].squeeze(), expected.offset, atol=1e-10)


def test_arrays_take_several_outcomes():
    data = arrays(FRAME[["y", "v"]])
    assert data.fingerprint() == arrays(pl.from_pandas(FRAME[["y", "v"]])).fingerprint()
    assert_alike(data, from_formula(f"y + v ~ {RIGHT}", FRAME))
    bare = arrays(FRAME[["y", "v"]].to_numpy())
    assert bare.names.outcomes == ("Y1", "Y2")
    second = bare.of_outcomes(["Y2"])
    for block in (FRAME[["y", "v"]].to_numpy(), FRAME.v.to_numpy()):
        np.testing.assert_array_equal(second.encode({"y": block}).y, FRAME.v)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"mode": "category"}),
        pl.from_pandas(FRAME).cast({"mode": pl.Categorical}),
        pl.from_pandas(FRAME).cast({"mode": pl.Enum(["bus", "car", "walk"])}),
    ],
)
def test_a_choice_has_a_column_for_each_category_but_the_most_frequent(frame):
    for data in (from_formula(f"mode ~ {RIGHT}", frame, families=MODE), arrays(frame["mode"], families=MODE)):
        assert data.names.choices == (("mode", ("car", "bus", "walk"), ("mode[bus]", "mode[walk]")),)
        np.testing.assert_array_equal(data.y, DUMMIES)
        np.testing.assert_array_equal(stored(data).encode(frame[:3]).y, DUMMIES[:3])


def test_polars_categories_from_elsewhere_are_not_empty_ones():
    frame = pl.from_pandas(FRAME.assign(mode=["boat", *FRAME["mode"][1:]])).cast({"mode": pl.Categorical})[1:]
    assert from_formula(f"mode ~ {RIGHT}", frame, families=MODE).names.outcomes == ("mode[bus]", "mode[walk]")


@pytest.mark.parametrize("term", ["code", "C(code)", "I(code + 0)"])
def test_numbers_are_categories_and_the_base_can_be_named(term):
    frame = FRAME.assign(code=FRAME["mode"].map({"bus": 2.0, "car": 10.0, "walk": 1.0}))
    data = from_formula(f"y ~ w + [{term} ~ z + z2]", frame, families={term: "multinomial:1.0"})
    assert data.names.endogenous == (f"{term}[2]", f"{term}[10]")
    np.testing.assert_array_equal(data.x, np.c_[frame.code == 2, frame.code == 10])
    np.testing.assert_array_equal(stored(data).encode({"code": [10, None, 1]}).x, [[0, 1], [np.nan] * 2, [0, 0]])


def test_arrays_hold_labels_beside_numbers():
    x = FRAME[["x", "mode"]].to_numpy()
    x[0, 1] = None
    data = from_arrays(FRAME.y, x, FRAME[["z", "z2", "u"]], families={"X2": "multinomial"})
    assert (data.names.endogenous, data.dropped) == (("X1", "X2[bus]", "X2[walk]"), 1)
    np.testing.assert_array_equal(data.x, np.c_[FRAME.x, DUMMIES][1:])
    np.testing.assert_array_equal(data.encode({"X": x[1:4]}).x, data.x[:3])
    assert "X2" in data.encode({"z": [0.0]}).missing


def test_ready_made_columns_stay_as_they_are():
    frame = FRAME.assign(bus=DUMMIES[:, 0], walk=DUMMIES[:, 1] > 0)
    families = dict.fromkeys(["bus", "walk"], "multinomial")
    for data in (
        from_formula(f"bus + walk ~ {RIGHT}", frame, families=families),
        arrays(frame[["bus", "walk"]], families=families),
    ):
        assert (data.names.outcomes, data.names.choices) == (("bus", "walk"), ())
        np.testing.assert_array_equal(data.y, DUMMIES)


@pytest.mark.parametrize(
    ("changes", "family", "message"),
    [
        ({"mode": pd.Categorical(FRAME["mode"], ["boat", "bus", "car", "walk"])}, "", "No row of 'mode'.*'boat'"),
        ({"mode": [*FRAME["mode"][1:], "boat"], "x": [*FRAME.x[1:], np.nan]}, "", "category 'boat' of 'mode' has a m"),
        ({}, ":Cars", "'mode' has no category 'Cars' to be the base. Did you mean 'car'"),
        ({"mode": FRAME["mode"].replace("bus", "car")}, "", r"I\(mode == 'walk'\).*'probit'"),
        ({"mode": FRAME.y}, "", "'mode' has 120 categories"),
    ],
)
def test_unusable_categories_are_named(changes, family, message):
    frame, families = FRAME.assign(**changes), {"mode": f"multinomial{family}"}
    with pytest.raises(InputError, match=message):
        from_formula(f"mode ~ {RIGHT}", frame, families=families)
    with pytest.raises(InputError, match=message):
        arrays(frame["mode"], frame.x, families=families)


def test_a_stack_of_data_sets_shares_its_base():
    modes = [FRAME["mode"].to_numpy(), FRAME["mode"].replace({"car": "bus", "bus": "car"}).to_numpy()]
    with pytest.raises(InputError, match=r"Data set 1 has the categories 'bus'.*'multinomial:car'"):
        ivb.fit_stack(modes, [FRAME.x] * 2, [FRAME.z] * 2, families={"Y": "multinomial"})


def test_doubtful_and_unseen_categories():
    frame = FRAME.assign(mode=[-99, None, *FRAME["mode"].map({"bus": 1, "car": 2, "walk": 3})[2:]])
    for data in (from_formula(f"mode ~ {RIGHT}", frame, families=MODE), arrays(frame["mode"], families=MODE)):
        assert data.dropped == 1
        assert all(any(text in note for note in data.notes) for text in ("code for missing", "fewer than 5 rows"))
        with pytest.raises(InputError, match="'mode' has the level '4'"):
            data.encode({"mode": [4]})


@pytest.mark.parametrize("formula", [f"mode ~ {RIGHT}", "y ~ w + [mode ~ z]"])
def test_an_ordered_type_is_numbered_in_its_order(formula):
    order, families = ["walk", "bus", "car"], {"mode": "ordered"}
    expected = from_formula(formula, FRAME.assign(mode=FRAME["mode"].map(order.index) + 1))
    for frame in (
        FRAME.astype({"mode": pd.CategoricalDtype(order, ordered=True)}),
        pl.from_pandas(FRAME).cast({"mode": pl.Enum(order)}),
    ):
        data = stored(from_formula(formula, frame, families=families))
        assert data.fingerprint() == expected.fingerprint()
        np.testing.assert_array_equal(data.encode(FRAME[:5]).x, expected.x[:5])
    with pytest.raises(InputError, match="No row of 'mode' is in its category 'jet'"):
        from_formula(formula, FRAME.astype({"mode": pd.CategoricalDtype([*order, "jet"], True)}), families=families)
    with pytest.raises(InputError, match="an ordered type"):
        from_formula(formula, FRAME.astype({"mode": "category"}), families=families)


@pytest.mark.parametrize("name", ["years", "exposure"])
def test_an_exposure_goes_with_the_rows(name):
    def build(years):
        if name == "exposure":
            return arrays(FRAME.y, exposure=years)
        return from_formula(f"y ~ {RIGHT}", FRAME.assign(years=years), exposure="years")

    data = stored(build(FRAME.years.mask(FRAME.index == 0)))
    np.testing.assert_array_equal(data.exposure, FRAME.years[1:])
    assert data.fingerprint() != build(2 * FRAME.years.mask(FRAME.index == 0)).fingerprint()
    kept, held = data.hold_out(np.arange(4))
    np.testing.assert_array_equal(np.r_[held.exposure, kept.exposure], data.exposure)
    np.testing.assert_array_equal(data.encode({name: [2, None]}).exposure, [2, np.nan])
    without = data.encode(FRAME[["x"]])
    assert without.exposure is None and name in without.missing
    for attempt in (lambda: build(FRAME.years.mask(FRAME.index == 3, 0)), lambda: data.encode({name: [0.0]})):
        with pytest.raises(InputError, match=f"exposure '{name}' includes 0"):
            attempt()


@pytest.mark.parametrize(
    ("labels", "is_ordered", "ranks", "is_noted"),
    [
        (["10", "8", "9"], True, [3, 1, 2], True),
        (["10 best", "8 poor", "9 fair"], True, [3, 1, 2], True),
        (["10", "8", "9"], False, [3, 1, 2], False),
        (["10", "9", "8"], True, [1, 2, 3], False),
    ],
)
def test_ordered_numerals_are_ranked_as_numbers_unless_another_order_was_chosen(labels, is_ordered, ranks, is_noted):
    codes = np.arange(len(FRAME)) % 3
    frame = FRAME.assign(grade=pd.Categorical.from_codes(codes, labels, ordered=is_ordered))
    data = stored(from_formula(f"grade ~ {RIGHT}", frame, families={"grade": "ordered"}))
    np.testing.assert_array_equal(data.y, np.array(ranks)[codes])
    np.testing.assert_array_equal(data.encode(frame).y, data.y)
    assert any("alphabetical" in note for note in data.notes) == is_noted


def test_an_offset_points_to_the_exposure():
    with pytest.raises(InputError, match="pass exposure="):
        from_formula(f"y ~ offset(log(years)) + {RIGHT}", FRAME)
