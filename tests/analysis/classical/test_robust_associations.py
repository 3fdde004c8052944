"""MR-Egger, the weighted median, and the classical figures where samples overlap or exposures are exact."""

import numpy as np
import pandas as pd
import pytest

from ivbma_jax.analysis.classical.associations import mean_f, summary_estimates, variant_signal
from ivbma_jax.analysis.classical.robust_associations import egger, weighted_median
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.summaries import from_summaries

SE = {"y": "sy", "x": "sx", "v": "sv"}
COUNT = 15
CORRELATION = 0.4 ** abs(np.subtract.outer(range(COUNT), range(COUNT)))


def published():
    rng = np.random.default_rng(0)
    (x, v), (sy, sx, sv) = rng.normal(0, 0.2, (2, COUNT)), rng.uniform(0.01, 0.02, (3, COUNT))
    y = 0.5 * x + 0.03 * np.sign(x) + 3 * sy * rng.normal(size=COUNT)
    return pd.DataFrame({"y": y, "x": x, "v": v, "sy": sy, "sx": sx, "sv": sv})


def test_egger_is_generalised_least_squares_on_the_turned_variants():
    frame = published()
    signs = np.sign(frame.v.to_numpy())
    design, y = np.c_[frame[["x", "v"]] * signs[:, None], np.ones(COUNT)], frame.y.to_numpy() * signs
    precision = np.linalg.inv(CORRELATION * np.outer(frame.sy * signs, frame.sy * signs))
    covariance = np.linalg.inv(design.T @ precision @ design)
    coef = covariance @ design.T @ precision @ y
    errors = np.sqrt(np.diag(covariance) * ((y - design @ coef) @ precision @ (y - design @ coef)) / (COUNT - 3))
    found = egger(from_summaries("y ~ x + v", frame, SE, CORRELATION))
    np.testing.assert_allclose(np.c_[found.estimates[:, 1], found.intercepts[:, 1]], [coef[1:], errors[1:]])


def test_the_weighted_median_interpolates_and_its_error_is_that_of_a_dominant_variant():
    frame = pd.DataFrame({"y": [1.0, -2, 8], "x": [1.0, -1, 2**0.5], "sy": 0.01, "sx": 1e-6})
    # The ratios 1, 2 and 8 / √2 have weights 1, 1 and 2, and so stand at 1/8, 3/8 and 6/8.
    assert weighted_median(from_summaries("y ~ x", frame, SE))[0, 0] == pytest.approx(2 + (8 / 2**0.5 - 2) / 3)
    dominant = from_summaries("y ~ x", frame.assign(x=[1, -1, 1], sy=[1, 1e-3, 1], y=[-50, -2, 50]), SE)
    assert weighted_median(dominant)[1, 0] == pytest.approx(1e-3, rel=4 / np.sqrt(2 * 1000))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + v"])
def test_alleles_and_order_change_no_estimate(formula):
    frame, signs = published(), np.resize([1, -1, -1, 1], COUNT)
    turned = frame.assign(**{name: frame[name] * signs for name in "yxv"})[::-1]
    ours = summary_estimates(from_summaries(formula, frame, SE, CORRELATION))
    matrix = (CORRELATION * np.outer(signs, signs))[::-1, ::-1]
    theirs = summary_estimates(from_summaries(formula.replace("x + v", "v + x"), turned, SE, matrix))
    assert list(ours) == ["IVW", "MR-Egger", "Weighted median"][: 2 if "v" in formula else 3]
    for name, figures in ours.items():
        np.testing.assert_allclose(figures, theirs[name][:, ::-1])


def test_an_estimator_that_the_variants_cannot_give_is_left_out():
    assert list(summary_estimates(from_summaries("y ~ x", published()[:2], SE))) == ["IVW"]
    assert "MR-Egger" not in summary_estimates(from_summaries("y ~ x", published().assign(x=0.2), SE))


@pytest.mark.parametrize("correlation", [None, CORRELATION], ids=["independent", "correlated"])
def test_correlated_errors_act_as_a_recoding_of_the_exposures(correlation):
    """If x and v have independent errors of one size, those of x and x + v correlate by √½."""
    frame = published().eval("sv = sx").eval("total = x + v").eval("st = sx * 2**0.5")
    apart = from_summaries("y ~ x + v", frame, SE, correlation)
    se, overlap = SE | {"total": "st"}, {("x", "total"): 0.5**0.5}
    summed = from_summaries("y ~ x + total", frame, se, correlation, error_correlation=overlap)
    np.testing.assert_allclose(variant_signal(summed).eigenvalues, variant_signal(apart).eigenvalues)
    assert mean_f(summed)["total"] == pytest.approx(mean_f(apart)["v"])


def test_an_exposure_without_standard_errors_has_no_f_and_a_note_unless_that_is_confirmed():
    silent, stated = (from_summaries("y ~ x + v", published(), {"y": "sy", "x": "sx"} | v) for v in ({}, {"v": None}))
    assert "no standard errors for 'v'" in silent.notes[0] and not stated.notes
    assert mean_f(stated).isna().tolist() == [False, True]
    assert variant_signal(stated).eigenvalues.max() > 1e6


def test_every_form_of_the_errors_correlation_is_read_stored_and_fingerprinted():
    matrix = np.array([[1, 0, 0], [0, 1, -0.3], [0, -0.3, 1]])
    labelled = pd.DataFrame(matrix[1:, 1:], ["v", "x"], ["v", "x"])
    forms = matrix, labelled, labelled.reset_index(), {("v", "x"): -0.3}
    read = [from_summaries("y ~ x + v", published(), SE, error_correlation=form) for form in forms]
    read.append(Dataset.from_storage(*read[0].to_storage()))
    for data in read:
        np.testing.assert_array_equal(data.associations.between_responses(), matrix)
    separate = [from_summaries("y ~ x + v", published(), SE, error_correlation=form) for form in (None, np.eye(3))]
    assert len({data.fingerprint() for data in read}) == len({data.fingerprint() for data in separate}) == 1
    assert read[0].fingerprint() != separate[0].fingerprint()
