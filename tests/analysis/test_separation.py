import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.cautions.before_sampling import before_sampling
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings

FORMULA = "y ~ w1 + a + b + [x ~ z1 + offer]"


@pytest.fixture
def d(make_frame):
    frame, rng = make_frame(1000), np.random.default_rng(1)
    return frame.assign(**{name: rng.integers(2, size=1000) for name in ("a", "b", "offer")}, g=np.arange(1000) % 7)


def notes(frame, families, formula=FORMULA, prior="default", **reading):
    data = from_formula(formula, frame, families=families, **reading)
    return before_sampling(data, Settings.parse(families=families, prior=prior).model(data))


@pytest.mark.parametrize("absorb", [(), "g"])
def test_an_instrument_is_named_and_is_dropped_only_if_another_remains(d, absorb):
    d["x"] = 1 * (d.x > 1)
    assert notes(d, {"x": "probit"}, absorb=absorb) == []
    d["x"] *= d.offer
    assert "leave out that variable" in notes(d, {"x": "probit"}, absorb=absorb)[0]
    (note,) = notes(d, {"x": "probit"}, "y ~ w1 + [x ~ offer]", absorb=absorb)
    assert note.startswith("'offer' separates the probit response 'x'")
    assert note.endswith("Leave 'x' out of families to fit it as linear.")


def test_a_base_level_is_named_by_its_category(d):
    d["x"] = (d.x > 1) * (d.g > 0) * 1
    assert notes(d, {"x": "probit"}, "y ~ w1 + [x ~ C(g)]")[0].startswith("'C(g)' separates")


@pytest.mark.parametrize("absorb", [(), "g"])
def test_a_combination_is_found_and_holds_no_bystander(d, absorb):
    d["y"] = np.where(d.a == d.b, d.a, d.y > 2)
    (note,) = notes(d, {"y": "probit"}, absorb=absorb)
    assert note.startswith("A combination of 'a', 'b' separates the probit response 'y'")
    d.loc[d.index[d.a + d.b == 2][-1], "y"] = d.loc[d.index[d.a + d.b == 0][-1], "y"] = 0
    d.loc[d.index[d.a + d.b == 0][-2], "y"] = 1
    assert notes(d, {"y": "probit"}, absorb=absorb) == []


@pytest.mark.parametrize(
    ("family", "value", "separates"),
    [
        ("count", 0, True),
        ("count", 3, False),
        ("tobit", 0, True),
        ("tobit", 3, False),
        ("ordered", 0, True),
        ("ordered", 3, True),
        ("ordered", 1, False),
    ],
)
def test_a_group_separates_only_at_an_open_end(d, family, value, separates):
    d["y"] = np.digitize(d.y, [1.5, 2.5, 3.5])
    found = notes(d.assign(y=d.y.where(d.a == 0, value)), {"y": family})
    assert [note[:13] for note in found] == ["'a' separates"] * separates


def test_the_remedies_for_a_control_end_the_separation(d):
    d["y"] = (d.y > 2) * (1 - d.a)
    assert "that variable, or those rows" in notes(d, {"y": "probit"})[0]
    assert notes(d[d.a == 0], {"y": "probit"}) == []
    assert notes(d, {"y": "probit"}, prior=ivb.Prior(variable_inclusion={"a": 0})) == []


@pytest.mark.parametrize("category", ["bus", "car"])
def test_a_category_that_a_group_never_chooses(d, category):
    d["y"], families = np.array(["bus", "car", "foot"])[np.digitize(d.y, [2, 3])], {"y": "multinomial:bus"}
    assert notes(d, families) == []
    d.loc[(d.y == category) & (d.a == 1), "y"] = "foot"
    assert notes(d, families)[0].startswith(f"'a' separates the category {category!r} of 'y'")


def test_a_fit_points_to_the_separation_and_never_to_a_probit_that_would_have_it(invent, d):
    d["x"] = (d.x > 1) * d.offer
    drifting = np.linspace(1, 5, 400)[:, None, None] * np.ones((1, 3))
    given = {"outcome_coef": [1, 1, 1], "first_stage_coef": drifting, "error_cov": np.eye(2), "count": 200}
    fit = invent("y ~ w1 + [x ~ offer]", d, families={"x": "probit"}, **given)
    assert fit.notes[0].startswith("'offer' separates")
    assert "more draws will hardly help" in str(fit.convergence)
    linear = invent("y ~ w1 + [x ~ offer]", d, **given)
    assert "Raise draws" in str(linear.convergence)
    assert not any("probit" in note for note in linear.notes)
