"""Average effects against finite differences of causal predictions. The draws are invented, so nothing is compiled."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.options import FormulaOptions, split

pytestmark = pytest.mark.filterwarnings("error::ivbma_jax.DataWarning")

ROWS, STEP = 90, 1e-5
INSTRUMENTS = " + ".join(f"z{index}" for index in range(9))
FAMILIES = {
    "y": None,
    "binary": "probit",
    "events": "count",
    "spent": "tobit",
    "grade": "ordered",
    "mode": "multinomial",
}


def sample():
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=ROWS) for name in ("y", "w", *INSTRUMENTS.split(" + "))}
    frame = pd.DataFrame(columns).assign(
        x=rng.uniform(0.5, 3, ROWS),
        v=rng.lognormal(size=ROWS),
        f=rng.integers(2, size=ROWS),
        k=rng.integers(1, 4, ROWS),
        g=rng.choice(["a", "b", "c"], ROWS),
        firm=np.arange(ROWS) // 6,
        year=np.arange(ROWS) % 6,
        events=rng.poisson(2, ROWS),
        grade=rng.integers(1, 4, ROWS),
        mode=rng.choice(["bus", "car", "rail"], ROWS),
    )
    return frame.assign(binary=1 * (frame.y > 0), spent=frame.y.clip(0))


FRAME = sample()


@pytest.fixture(scope="module")
def fitted(invent):
    def make(controls, endogenous="x", outcome="binary", frame=FRAME, **options):
        formula = f"{outcome} ~ {controls} + [{endogenous} ~ {INSTRUMENTS}]"
        families = ({outcome: FAMILIES[outcome]} if FAMILIES[outcome] else {}) | options.pop("families", {})
        data = from_formula(formula, frame, families=families, **split(options, FormulaOptions)[0])
        rng, outcomes, r = np.random.default_rng(1), len(data.names.outcomes), data.x.shape[1]
        scale = np.r_[np.abs(data.x).max(0), [1] * data.intercept, np.abs(data.w).max(0)]
        coef = rng.uniform(-1, 1, (2, *data.y.shape[1:], len(scale))) / scale
        given = {"outcome_coef": coef, "error_cov": 0.7 * np.eye(outcomes + r) + 0.3}
        given["first_stage_coef"] = np.ones((r, len(scale) - r + data.z.shape[1]))
        given |= {"cut_points": [0.8]} if outcome == "grade" else {}
        return invent(formula, frame, count=2, families=families or None, **given, **options)

    return make


def expected(fit, frame=FRAME, **changes):
    return fit.predict(frame.assign(**changes), kind="causal")["mean"].to_numpy()


def slope(fit, name, frame=FRAME):
    up, down = (expected(fit, frame, **{name: frame[name] + step}) for step in (STEP, -STEP))
    return (up - down) / (2 * STEP)


def reloaded(fit, **changes):
    data = dataclasses.replace(Dataset.from_storage(*fit.data.to_storage()), **changes)
    return dataclasses.replace(fit, data=data)


def terms(factors, partners):
    term = st.tuples(st.sampled_from(factors), st.sampled_from(partners)).map(lambda pair: ":".join(filter(None, pair)))
    return st.lists(term, min_size=1, max_size=3, unique=True)


@settings(max_examples=60)
@given(
    endogenous=terms(["x", "I(x**2)", "log(x)", "I(x / v)", "exp(center(x))"], ["", "", "f", "w"]),
    controls=terms(
        ["w", "scale(w)", "poly(w, 2)", "bs(w, df=4, lower_bound=-4, upper_bound=4)", "cr(v, df=3)", "sqrt(v)", "g"],
        ["", "f", "C(k)", "I(w * v)", "I(v > 1)", "I(g == 'b')"],
    ),
    outcome=st.sampled_from(list(FAMILIES)),
    at=st.sampled_from([{}, {"x": 1.2}, {"f": 1, "w": 0.3}]),
    is_saved=st.booleans(),
)
def test_average_effects_are_finite_differences_of_causal_predictions(
    fitted, endogenous, controls, outcome, at, is_saved
):
    fit = fitted(" + ".join(["f", "w", *controls]), " + ".join(endogenous), outcome)
    found = (reloaded(fit) if is_saved else fit).average_effects(at=at, by="f" if "f" not in at else None)["mean"]
    frame, sources = FRAME.assign(**at), {name for each in fit.data.encoding.factors.values() for name in each.sources}
    labels = set(found.index.unique("variable"))
    right = {name: slope(fit, name, frame) for name in {"x", "w", "v"} & labels}
    right["f"] = expected(fit, frame, f=1) - expected(fit, frame, f=0)
    for label, name, base, level in [("g[T.c]", "g", "a", "c"), ("C(k)[T.2]", "k", 1, 2)]:
        if label in labels:
            right[label] = expected(fit, frame, **{name: level}) - expected(fit, frame, **{name: base})
    assert {"x", "w"} <= labels and ("k" not in sources or "C(k)[T.2]" in labels | {*fit.data.names.omitted})
    for label, by_row in right.items():
        groups = [by_row] if "f" in at else [by_row[FRAME.f == value] for value in (0, 1)]
        means = np.array([group.mean(0) for group in groups]).T.ravel()
        np.testing.assert_allclose(
            found.xs(label, level=-1) if found.index.nlevels > 1 else found[label], means, 1e-4, 1e-5
        )


def test_an_interaction_follows_its_variable_in_the_printout_and_in_comparisons(fitted):
    probit, linear = (fitted("f + w", "x + x:f", outcome) for outcome in ("binary", "y"))
    table = probit.average_effects()
    assert table["effect"].to_dict() == {"x": "slope", "f": "0 to 1", "w": "slope"}
    printed = str(probit).split("\n\n")[0].splitlines()
    assert len(printed) == 3 and float(printed[2].split()[2]) == pytest.approx(slope(probit, "x").mean(), rel=0.01)

    comparison = ivb.compare({"probit": probit, "linear": linear})
    right = [slope(fit, "x").mean() for fit in (probit, linear)]
    np.testing.assert_allclose(comparison.average_effects().loc["x", "mean"], right, 1e-6)
    (axes,) = comparison.plot().axes
    np.testing.assert_allclose(axes.lines[-1].get_xdata(), right, 1e-6)
    assert len(comparison.plot(scale="coefficient").axes) == 2
    row = next(line for line in str(comparison).splitlines() if "x, average effect" in line)
    np.testing.assert_allclose([*map(float, row.split()[-2:])], right, 0.01)
    with pytest.raises(ivb.InputError, match="'average'"):
        comparison.plot(scale="averages")


def test_steps_and_lone_transformations_keep_their_rows(fitted):
    frame = FRAME.assign(age=60 + FRAME.year * 2)  # which has ties at the step
    fit = fitted("age + I(age >= 64) + log(v) + C(g, Treatment('b'))", "log(x)", frame=frame)
    columns = frame.assign(old=1 * (frame.age >= 64), lv=np.log(frame.v), lx=np.log(frame.x))
    plain = fitted("age + old + lv + C(g, Treatment('b'))", "lx", frame=columns).average_effects()["mean"]
    found = fit.average_effects()["mean"]
    dummies = [f"C(g, Treatment('b'))[T.{level}]" for level in "ac"]
    assert list(found.index) == ["x", "log(x)", "age", "I(age >= 64)", "v", "log(v)", *dummies]
    np.testing.assert_allclose(found.drop(["x", "v"]), plain)
    assert found[dummies[0]] == pytest.approx((expected(fit, frame, g="a") - expected(fit, frame, g="b")).mean())
    assert str(fit).splitlines()[2].split()[0] == "log(x)"


def test_a_spline_has_a_slope_at_its_boundary_knots(fitted):
    fit = fitted("bs(w, df=5)")
    inside = FRAME.assign(w=FRAME.w.clip(FRAME.w.min() + 2 * STEP, FRAME.w.max() - 2 * STEP))
    assert fit.average_effects().loc["w", "mean"] == pytest.approx(slope(fit, "w", inside).mean(), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_an_effect_follows_its_variables_units(fitted, scale):
    found, plain = (fitted("v + I(v**2)", frame=FRAME.assign(v=FRAME.v * each)) for each in (scale, 1))
    assert scale * found.average_effects().loc["v", "mean"] == pytest.approx(plain.average_effects().loc["v", "mean"])


def test_a_lag_is_a_variable_of_its_own(fitted):
    fit = fitted(
        "w + scale(lag(w)) + I(lag(w)**2):f", panel=("firm", "year"), frame=FRAME.sample(frac=1, random_state=0)
    )
    by_hand = fitted("w + scale(u) + I(u**2):f", frame=FRAME.assign(u=FRAME.groupby("firm").w.shift()))
    for each in (fit, reloaded(fit)):
        found = each.average_effects()["mean"]
        np.testing.assert_allclose(found[["x", "w", "lag(w)", "f"]], by_hand.average_effects()["mean"][[*"xwuf"]], 1e-6)
    assert list(fit.average_effects("x", by="firm").index.unique("firm")) == list(range(15))


def test_absorbed_effects_hide_what_is_constant_within_them(fitted):
    frame = FRAME.assign(big=FRAME.firm % 2)
    fit = fitted("big + w + I(w**2)", "x + x:big", "y", frame, absorb="firm")
    found = fit.average_effects(by="firm")["mean"].unstack()
    assert sorted(found) == ["w", "x"]
    for name in "xw":
        np.testing.assert_allclose(found[name], slope(fit, name, frame).reshape(-1, 6).mean(1), 1e-5)


def test_sampling_weights_count_in_the_average(fitted):
    for robust, weights in ((True, FRAME.v), (False, None)):
        fit = fitted("f", "x + x:f", "y", weights="v", robust=robust)
        assert fit.average_effects().loc["x", "mean"] == pytest.approx(np.average(slope(fit, "x"), weights=weights))


def test_an_ordered_treatment_has_a_slope_in_its_rank_and_a_change_for_each_category(fitted, invent):
    frame = FRAME.assign(dose=pd.Categorical.from_codes(FRAME.k - 1, ["low", "mid", "high"], ordered=True))
    fit = fitted("w", "dose", frame=frame, families={"dose": "ordered"}, cut_points_1=[0.5])
    found, coef = fit.average_effects()["mean"], fit.pooled("outcome_coef")
    index = np.c_[FRAME.k, np.ones(ROWS), FRAME.w] @ coef.T
    assert found["dose"] == pytest.approx((stats.norm.pdf(index) * coef[:, 0]).mean())
    assert found["dose[T.high]"] == pytest.approx(np.mean(expected(fit, dose="high") - expected(fit, dose="low")))
    assert fit.family_parameters()["mean"].to_dict() == {("dose", "2|3"): pytest.approx(0.5)}


def test_lists_in_at_and_groups_in_by_are_levels_of_the_index(fitted):
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.index < 3))
    fit, kept = fitted("g * w", "x + x:w", frame=frame), frame.dropna()
    found = fit.average_effects("x", at={"w": [-1, 2], "g": "b"}, by=frame.year > 2)["mean"]
    assert found.index.names == ["w", "year", "variable"] and len(found) == 4
    assert found[2, True, "x"] == pytest.approx(slope(fit, "x", kept.assign(w=2, g="b"))[kept.year > 2].mean())


def test_a_fit_saved_without_its_variables_reads_them_from_its_columns(fitted):
    fit = fitted("f + g * w + C(k) + I(w**2) + log(v)", "x + x:f")
    found = reloaded(fit, variables={}).average_effects()
    pd.testing.assert_frame_equal(found, fit.average_effects().drop("v"))
    with pytest.warns(ivb.DataWarning, match="hold 'x:g' fixed as 'x' .* fit it again"):
        reloaded(fitted("w", "x + x:g"), variables={}).average_effects()


def test_saved_code_runs_only_if_it_is_trusted(fitted, tmp_path):
    calls = []
    context = {"cube": lambda values: calls.append(1) or values**3}
    fit = fitted("w", "x + cube(x)", context=context)
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        saved = ivb.load(tmp_path / "fit.nc")
    calls.clear()
    with pytest.warns(ivb.DataWarning, match=r"hold 'cube\(x\)' fixed.*trust=True"):
        saved.average_effects()
    assert "Warning: The average effects hold" in str(saved) and not calls
    pd.testing.assert_frame_equal(saved.average_effects(trust=True, context=context), fit.average_effects())


@pytest.mark.parametrize(
    ("controls", "message", "rows"),
    [
        ("w + I(w.rank())", r"hold 'I\(w.rank\(\)\)' fixed as 'w'", ["x", "w", "I(w.rank())"]),
        ("sqrt(spent)", "'spent' is left out.*no finite slope where 'spent' is 0", ["x", "sqrt(spent)"]),
    ],
)
def test_what_cannot_follow_a_variable_is_named(fitted, controls, message, rows):
    with pytest.warns(ivb.DataWarning, match=message):
        assert list(fitted(controls).average_effects().index) == rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "z1"}, "no average effect of 'z1'"),
        ({"variables": []}, "at least one"),
        ({"at": {"V": 1}}, "Did you mean 'v'"),
        ({"at": {"v": -1}}, r"'log\(v\)' is not defined"),
        ({"at": {"v": "high"}}, "finite number"),
        ({"at": {"v": []}}, "no value"),
        ({"at": {"g": "d"}}, "no level 'd'"),
        ({"at": 3}, "maps variables"),
        ({"at": {"g": ["a"]}, "by": "g"}, "one of the two"),
        ({"by": "year"}, r"by=data\['year'\]"),
        ({"by": "v"}, "too many"),
        ({"by": np.ones(5)}, "5 labels"),
        ({"by": FRAME.g.mask(FRAME.f == 1)}, "no label"),
    ],
)
def test_a_bad_argument_is_named(fitted, arguments, message):
    with pytest.raises(ivb.InputError, match=message):
        fitted("g + log(v)").average_effects(**arguments)
