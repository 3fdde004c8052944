import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.classical import two_stage_least_squares, ujive
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula


def cases(rows=90, judges=12, seed=0):
    rng = np.random.default_rng(seed)
    judge, (w, v, eta, nu) = rng.integers(judges, size=rows), rng.normal(size=(4, rows))
    judge[0] = judges  # who has one case
    x = rng.normal(size=judges + 1)[judge] + w + eta
    frame = pd.DataFrame({"y": 0.5 * x + 0.6 * eta + nu, "x": x, "u": v + x**2, "w": w, "v": v, "judge": judge})
    return frame.assign(
        court=rng.integers(4, size=rows), year=rng.integers(3, size=rows), shift=np.arange(rows) // 5, weight=1 + w**2
    )


def by_refitting(frame, absorb, weights, cluster):
    """The definition: refit both regressions without each row or cluster."""
    root = np.sqrt(frame[weights].to_numpy()) if weights else np.ones(len(frame))
    short = np.column_stack([np.ones(len(frame)), frame.w, *(pd.get_dummies(frame[name]) for name in absorb)])
    long, fitted = np.column_stack([short, pd.get_dummies(frame.judge)]), np.zeros(len(frame))
    for rows in frame.groupby(cluster or frame.index).indices.values():
        for sign, design in ((1, long), (-1, short)):
            others = np.delete(np.arange(len(frame)), rows)
            coef = np.linalg.lstsq((root[:, None] * design)[others], (root * frame.x)[others])[0]
            fitted[rows] += sign * design[rows] @ coef
    fitted[0] = 0
    residual = np.eye(len(frame)) - (root[:, None] * short) @ np.linalg.pinv(root[:, None] * short)
    return residual @ (root * fitted) / root, fitted


@pytest.mark.parametrize("absorb", [[], ["court"], ["court", "year"]])
@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("weight", None), ("weight", "shift")])
def test_the_column_and_ujive_are_what_refitting_gives(absorb, weights, cluster):
    frame, options = cases(), {"absorb": absorb, "weights": weights, "cluster": cluster}
    instrument, _ = by_refitting(frame, absorb, weights, cluster)
    scaled = instrument * (frame[weights] if weights else 1)
    expected = scaled @ frame.y / (scaled @ frame.x)
    as_columns = from_formula("y ~ w + [x ~ C(judge)]", frame, **options)
    as_value = from_formula("y ~ w + [x ~ C(judge)]", frame, leave_out="judge", **options)
    assert as_value.names.instruments == ("leave_out(C(judge))",)
    assert ujive(as_columns)[0, 0] == pytest.approx(expected, rel=1e-5)
    assert two_stage_least_squares(as_value)[0, 0] == pytest.approx(expected, rel=1e-5)


def test_thousands_of_judges_need_no_option_and_cover():
    covered = []
    for seed in range(40):
        frame = cases(4000, 1300, seed)
        data = from_formula("y ~ w + [x ~ C(judge)] | court", frame, robust=True)
        estimate, error = two_stage_least_squares(data)[:, 0]
        covered.append(abs(estimate - 0.5) < 1.96 * error)
    assert "enters through its leave-out value" in " ".join(data.notes)
    assert np.mean(covered) >= 0.95 - 3 * (0.05 * 0.95 / 40) ** 0.5


def test_the_order_of_the_rows_does_not_matter():
    frame, formula = cases(), "y ~ w + [x + u ~ C(judge):C(year) + v] | court"
    order = np.random.default_rng(0).permutation(len(frame))
    first, second = (from_formula(formula, rows, leave_out="judge:year") for rows in (frame, frame.iloc[order]))
    assert len(first.names.instruments) == 3
    np.testing.assert_allclose(first.z[order], second.z, atol=1e-6)


def test_clusters_in_which_the_judges_are_nested_are_not_left_out():
    plain, nested = (
        from_formula("y ~ [x ~ C(judge)]", cases(), leave_out="judge", cluster=way) for way in (None, "judge")
    )
    np.testing.assert_array_equal(plain.z, nested.z)
    assert "Whole clusters of 'judge' are not left out" in " ".join(nested.notes)


def test_new_rows_get_their_judges_average_after_saving():
    frame = cases()
    data = from_formula("y ~ w + [x ~ C(judge)]", frame, leave_out="judge")
    new = Dataset.from_storage(*data.to_storage()).encode(frame.iloc[::-1])
    np.testing.assert_allclose(
        new.z[::-1, 0], pd.Series(data.z[:, 0]).groupby(frame.judge).transform("mean"), atol=1e-9
    )
    assert np.isnan(data.encode(frame.drop(columns="judge")).z).all()


@pytest.mark.parametrize(
    ("formula", "name", "text"),
    [
        ("y ~ [x ~ judge]", "judge", r"holds numbers.*C\(judge\)"),
        ("y ~ [x ~ C(judge)]", "court", "not an instrument"),
        ("y ~ [x ~ C(judge)] | judge", "judge", "predicts nothing"),
    ],
)
def test_what_cannot_be_left_out_is_refused(formula, name, text):
    with pytest.raises(ivb.InputError, match=text):
        from_formula(formula, cases(), leave_out=name)
