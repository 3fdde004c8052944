import numpy as np
import pandas as pd
import pytest

from ivbma_jax.analysis.cautions.standard_errors import understated_errors
from ivbma_jax.analysis.classical import two_stage_least_squares
from ivbma_jax.analysis.classical.dependence import understatement
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.formula import from_formula

SIMPLE = "y ~ w1 + [x ~ z1]"
DRAW = {"outcome_coef": [0.5, 2, 1], "first_stage_coef": [[1, 0.5, 0.8]], "error_cov": np.eye(2), "count": 10}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


def panel(persistent, units=100, periods=12):
    rng = np.random.default_rng(0)
    z1, w1, u, e = (
        rng.normal(size=(4, units, periods)).cumsum(-1) if persistent else rng.normal(size=(4, units, periods))
    ).reshape(4, -1)
    unit = np.repeat(np.arange(units), periods)
    return pd.DataFrame({"y": z1 + 2 * u + e + unit % 3, "x": z1 + u, "z1": z1, "w1": w1, "unit": unit})


def test_unequal_variances_name_the_robust_option(invent, make_frame):
    d = make_frame(1000).eval("y = 0.5 * x + (y - 0.5 * x - 2 - w1) * z1")
    plain, robust = (two_stage_least_squares(from_formula(SIMPLE, d, robust=flag))[1, 0] for flag in (False, True))
    (note,) = invent(SIMPLE, d, **DRAW).notes
    assert f"{robust / plain:.1f} times" in note
    assert "robust=True" in note
    assert invent(SIMPLE, d, robust=True, **DRAW).notes == []


def test_serial_correlation_names_the_absorbed_factor(invent):
    d, draw = panel(True), DRAW | {"outcome_coef": [1, 0], "first_stage_coef": [[0, 1]]}
    plain, clustered = (from_formula(SIMPLE, d, absorb="unit", cluster=way) for way in (None, "unit"))
    ratio = two_stage_least_squares(clustered)[1, 0] / two_stage_least_squares(plain)[1, 0]
    assert understatement(plain).ratio == pytest.approx(ratio)
    assert "cluster='unit'" in invent(SIMPLE, d, absorb="unit", **draw).notes[0]
    for periods in (2, 12):
        assert invent(SIMPLE, panel(False, periods=periods), absorb="unit", **draw).notes == []


@pytest.mark.parametrize("rows", [15, 40, 150])
def test_equal_variances_raise_no_alarm_in_small_samples(rows):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        (z, u), e = rng.normal(size=(2, rows)), rng.standard_t(5, rows)
        alarms += understatement(from_arrays(np.exp(z) + 2 * u + e, np.exp(z) + u, np.exp(z))) is not None
    assert alarms <= 2  # a rate of 0.003 gives more than that once in 300 times


def test_a_category_that_can_leave_is_not_fixed_effects(invent):
    d, ones = panel(False, units=12), np.ones(11)
    draw = DRAW | {"first_stage_coef": [[1, *ones, 1]]}
    loose = invent("y ~ C(unit) + [x ~ z1]", d, **draw | {"outcome_coef": [[1, 1, *ones], [1, 1, *0 * ones]]})
    assert "probability 0.50" in loose.notes[0]
    assert "always=['C(unit)']" in loose.notes[0]
    assert invent("y ~ C(unit) + [x ~ z1]", d, **draw | {"outcome_coef": [1, 1, *ones]}).notes == []


def test_degrees_of_freedom_at_their_floor(invent, frame):
    assert "floor" in invent(SIMPLE, frame, errors="t", error_df=[1, 1, 1.1], **DRAW).notes[0]
    assert invent(SIMPLE, frame, errors="t", error_df=[1.6, 3], **DRAW).notes == []


def test_diagnostics_mention_a_better_family(invent, frame):
    def readings(y):
        return " ".join(invent(SIMPLE, frame.assign(y=y), **DRAW).diagnostics().readings["likelihood"])

    assert "families={'y': 'probit'}" in readings(1 * (frame.y > 2))
    assert "ivb.Censored(lower=1.5)" in readings(frame.y.clip(1.5))
    assert "ivb.Censored(lower=1.0, upper=4.0)" in readings(frame.y.clip(1, 4))
    assert readings(frame.y) == readings(frame.y.round()) == ""
    rng = np.random.default_rng(0)
    assert "families={'y': 'count'}" in readings(rng.poisson(np.exp(frame.y / 3)))
    assert "families={'y': 'fraction'}" in readings(1 / (1 + np.exp(2 - frame.y)))
    assert "families={'y': 'ordered'}" in readings(np.digitize(frame.y, [1, 2, 3]) + 1)
    assert "ivb.Censored(lower=0.0)" in readings((500 * frame.y - 1000).clip(0).round())  # as hours of work
    assert readings(rng.binomial(18, 0.7, 200)) == readings(frame.y / 100 + 0.2) == ""  # as schooling, and a rate


@pytest.mark.parametrize("units", [{"absorb": "unit"}, {"panel": ("unit", "period")}])
def test_a_probit_on_a_correlated_panel_is_told_of_a_fit_that_can_be_clustered(invent, units):
    def notes(d):
        d = d.assign(y=1 * (d.y > 1), period=d.groupby("unit").cumcount())
        draw = DRAW | {"outcome_coef": [1, 0], "first_stage_coef": [[0, 1]]} if "absorb" in units else DRAW
        return list(understated_errors(invent(SIMPLE, d, families={"y": "probit"}, **units, **draw)))

    (note,) = notes(panel(True))
    remedy = "linear model, without families=, with" if "absorb" in units else "Fit with"
    assert f"{remedy} cluster='unit'" in note and "robust=True" not in note
    assert notes(panel(False, periods=2)) == notes(panel(False)) == []


@pytest.mark.parametrize(("units", "periods"), [(8, 30), (40, 2), (60, 5)])
def test_unequal_variances_alone_are_not_taken_for_correlation(units, periods):
    rng, alarms, unit = np.random.default_rng(0), 0, np.arange(units * periods) // periods
    for _ in range(60):
        z, u, e = rng.normal(size=(3, len(unit)))
        d = pd.DataFrame({"y": 1 * (z + u + e * np.exp(z) > 1), "x": z + u, "z": z, "unit": unit})
        alarms += understatement(from_formula("y ~ [x ~ z]", d, absorb="unit"), only_correlation=True) is not None
    assert alarms <= 1  # a rate of 0.001 gives more than that once in 600 times


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("size", "log", "grows as its power"),
        ("log_size", "log", "its name says so, and"),
        ("size", "own", None),
        ("logins", "own", None),
        ("years", "skewed", None),
    ],
)
def test_an_exposure_that_is_a_logarithm_is_caught(invent, make_frame, name, values, reason):
    d, rng = make_frame(500), np.random.default_rng(1)
    exposure = {
        "log": np.exp(rng.normal(8, 1, 500) + d.z1 / 2),
        "own": rng.uniform(1, 30, 500),
        "skewed": np.where(rng.random(500) < 0.03, 35, 1),
    }[values]
    d["y"] = rng.poisson(exposure / exposure.mean() * np.exp(d.x / 3))
    d[name] = np.log(exposure) if values == "log" else exposure
    notes = invent(SIMPLE, d, families={"y": "count"}, exposure=name, **DRAW).notes
    assert [reason in note for note in notes if "logarithm" in note] == [True] * bool(reason)


@pytest.mark.parametrize("family", ["count", "tobit"])
def test_a_family_is_told_that_its_weights_are_precisions(invent, frame, family):
    d = frame.assign(y=frame.y.clip(0).round(), size=np.exp(frame.w2))
    notes = invent(SIMPLE, d, families={"y": family}, weights="size", **DRAW).notes
    assert any("are precisions" in note and "add robust=True" in note for note in notes)
