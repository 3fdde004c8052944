"""Fits to summary statistics, from the input's checks to the report."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax import cli
from ivbma_jax.analysis.classical.associations import inverse_variance_weighted, mean_f
from ivbma_jax.data.summaries import from_summaries
from ivbma_jax.likelihood.layers import summaries
from ivbma_jax.run.settings import Settings

SE = {"y": "sy", "x": "sx", "v": "sv"}
NAMES = [f"rs{number}" for number in range(7)]
CORRELATION = 0.4 ** abs(np.subtract.outer(range(7), range(7)))
OPTIONS = {"prior": ivb.Prior(doubtful_instruments=True), "chains": 4, "draws": 2000}


def published(**changes):
    """An effect of 0.5, and rs2 is pleiotropic."""
    rng = np.random.default_rng(0)
    (x, v), (sy, sx, sv) = rng.uniform(0.1, 0.3, (2, 7)) * rng.choice([-1, 1], (2, 7)), rng.uniform(0.01, 0.02, (3, 7))
    y = 0.5 * x + 0.2 * (np.arange(7) == 2) + sy * rng.normal(size=7)
    return pd.DataFrame({"y": y, "x": x, "v": v, "sy": sy, "sx": sx, "sv": sv} | changes, index=NAMES)


@pytest.fixture(scope="module")
def fitted():
    return ivb.fit_summary("y ~ x", published(), se=SE, **OPTIONS)


def quadratic_forms(frame, correlation, signs=1):
    """The likelihood's and the prior's matrices between the columns, with the variants' signs undone."""
    model = Settings.parse().model(from_summaries("y ~ x + v", frame, SE, correlation))
    order = [0, 1, *(2 + frame.index.get_indexer(NAMES))]
    evidence, flips = model.likelihood.data_layers[0].sufficient_statistics, np.append([1, 1], signs * np.ones(7))
    linear = (evidence.columns.responses.T @ evidence.precision @ evidence.columns.design)[..., order] * flips
    return linear, np.array([*evidence.design_precision, model.slab.gram])[:, order][..., order] * np.outer(
        flips, flips
    )


def test_signs_order_and_units_change_nothing():
    frame, signs = published(), np.array([1, -1, -1, 1, -1, 1, 1])
    changed = frame.assign(
        y=frame.y * signs * 30, sy=frame.sy * 30, x=frame.x * signs / 9, sx=frame.sx / 9, v=frame.v * signs
    )
    labelled = pd.DataFrame(CORRELATION * np.outer(signs, signs), NAMES, NAMES)
    for found, expected in zip(
        quadratic_forms(changed[::-1], labelled, signs), quadratic_forms(frame, CORRELATION), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("correlation", [None, CORRELATION], ids=["independent", "correlated"])
def test_overlapping_samples_weigh_the_errors_by_their_joint_covariance(correlation, monkeypatch):
    """The overdispersion of 3 adds twice the variance that the exposures' errors leave of the outcome's."""
    monkeypatch.setattr(summaries, "MANY_VARIANTS", 0)
    frame, between = published(), np.array([[1, 0.5, -0.2], [0.5, 1, 0.4], [-0.2, 0.4, 1]])
    model = Settings.parse().model(from_summaries("y ~ x + v", frame, SE, correlation, error_correlation=between))
    samples = dataclasses.replace(model.likelihood.data_layers[0].samples, weights=np.array([1 / 3, 1, 1]))
    between[0, 0] += 2 / np.linalg.inv(between)[0, 0]
    matrix, se = np.eye(7) if correlation is None else correlation, frame[["sy", "sx", "sv"]].to_numpy().T
    precision = np.linalg.inv(np.kron(between, matrix) * np.outer(se, se))

    # The errors' slopes in v's standardised associations, where v has the effect 0.7 and all else is zero.
    coef, (sy, _, sv) = np.pad([[0, 0.7]], ((0, 2), (0, 7))), model.units.response_spread
    slopes = np.kron([[0.7 * sy], [0], [sv]], matrix * np.outer(se[0], 1 / se[0]) / model.units.spread[2:])
    expected = slopes.T @ precision @ np.c_[slopes, frame[["y", "x", "v"]].to_numpy().T.ravel()]
    with jax.enable_x64(True):
        loading, columns = np.array([[0.7, 0, 1]]), samples.columns
        linear = (samples.weigh(loading, columns.responses.T, None) @ columns.design)[0, 2:]
        found = [np.c_[samples.gram(loading, [slice(2, None)], None), linear]]
        if correlation is None:
            squares, linear = samples.of_associations(2, coef)
            found.append(np.c_[np.diag(squares), linear])
    for each in found:
        np.testing.assert_allclose(each, expected, atol=1e-8)


def test_the_classical_figures_are_generalised_least_squares():
    frame = published()
    x, precision = frame[["x", "v"]].to_numpy(), np.linalg.inv(CORRELATION * np.outer(frame.sy, frame.sy))
    covariance = np.linalg.inv(x.T @ precision @ x)
    coef = covariance @ x.T @ precision @ frame.y.to_numpy()
    q = (frame.y - x @ coef) @ precision @ (frame.y - x @ coef)
    found = inverse_variance_weighted(from_summaries("y ~ x + v", frame, SE, CORRELATION))
    np.testing.assert_allclose(found.estimates, [coef, np.sqrt(np.diag(covariance) * q / 5)])
    assert (found.q, found.df) == (pytest.approx(q), 5)
    assert mean_f(from_summaries("y ~ x", frame, SE))["x"] == pytest.approx(((frame.x / frame.sx) ** 2).mean())


def test_a_variant_with_a_gap_leaves_with_its_correlations():
    frame = published().rename(columns={"x": "log x"}).reset_index(names="id")
    frame.loc[1, "sy"] = np.nan
    data = from_summaries("y ~ `log x`", frame, {"y": "sy", "log x": "sx"}, CORRELATION, "id")
    assert data.names.instruments == ("rs0", *NAMES[2:])
    assert (data.associations.correlation[0, 1], data.dropped, "sy" in data.notes[0]) == (pytest.approx(0.16), 1, True)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"data": published(sx=0.0)}, "'sx' is 0 for the variant 'rs0'"),
        ({"data": published(sy=-1.0)}, "'sy' is -1"),
        ({"data": published(x=np.inf)}, "'x' is infinite"),
        ({"data": published(x=0.0)}, "'x' is zero for every"),
        ({"data": published().rename({"rs1": "rs0"})}, "repeats 'rs0'"),
        ({"data": published()[:1], "formula": "y ~ x + v"}, "2 exposures"),
        ({"data": published(v=2 * published().x.to_numpy()), "formula": "y ~ x + v"}, "collinear"),
        ({"formula": "y ~ [x ~ z]"}, "outcome ~ exposure"),
        ({"se": {"x": "sx"}}, "standard errors of 'y'"),
        ({"se": {"y": "sy", "xx": "sx"}}, "se names 'xx', which is no column"),
        ({"error_correlation": 1.2}, "outside -1 to 1: it is 1.2 for 'y' and 'x'"),
        ({"error_correlation": np.nan}, "missing or infinite"),
        ({"error_correlation": 1}, "not positive definite"),
        ({"error_correlation": 0.3, "formula": "y ~ x + v"}, "one number, and there are several exposures"),
        ({"error_correlation": np.eye(3)}, "a row and a column for each of 'y' and 'x'"),
        ({"error_correlation": {("y", "xx"): 0.3}}, "names 'xx', which is no column"),
        ({"error_correlation": {"x": 0.3}}, "maps two different names"),
        ({"error_correlation": {("y", "x"): 0.3, ("x", "y"): 0.4}}, "two values"),
        ({"correlation": np.eye(6)}, r"correlation has shape \(6, 6\)"),
        ({"correlation": 2 * np.eye(7)}, "not 1 on its diagonal"),
        ({"correlation": np.triu(CORRELATION)}, "not symmetric"),
        ({"correlation": np.ones((7, 7))}, "not positive definite"),
        ({"correlation": np.full((7, 7), np.nan)}, "missing"),
        ({"correlation": pd.DataFrame(np.eye(6), NAMES[:6], NAMES[:6])}, "no column for 'rs6'"),
        ({"prior": ivb.Prior(g_prior="unit")}, "g_prior is not supported"),
        ({"prior": ivb.Prior(exogeneity=True)}, "exogeneity is not supported"),
        ({"errors": "t"}, "fit_summary cannot be combined"),
    ],
)
def test_bad_input_is_refused_by_name(changes, text):
    with pytest.raises(ivb.InputError, match=text):
        ivb.fit_summary(**{"formula": "y ~ x", "data": published(), "se": SE} | changes)


@pytest.mark.slow
def test_a_pleiotropic_variant_is_found_and_reported(fitted, tmp_path):
    table = fitted.summary().loc["y"]
    assert table.loc["x", "q2.5"] < 0.5 < table.loc["x", "q97.5"]
    assert table.index[table["pip"] > 0.5].tolist() == ["x", "rs2"]
    assert all(
        text in repr(fitted) for text in ("IVW", "7 variants", "pleiotropic, and then given a direct effect: rs2")
    )
    with pytest.warns(ivb.DataWarning, match="The variants disagree"):
        assert fitted.diagnostics().validity["cochran_p"] < 1e-6
    assert "overdispersion" in fitted.to_arviz().posterior
    assert [text.get_text() for text in fitted.plot_associations().axes[0].texts] == ["rs2"]
    paper = fitted.table(classical=True, statistics=True)
    assert "| 97.5% | IVW | MR-Egger | Weighted median |" in paper and "| Cochran's Q test, p | <0.001 |" in paper
    with pytest.warns(ivb.DataWarning, match="The variants disagree"):
        fitted.report(tmp_path / "report.html", labels={"x": "Cholesterol"})
    page = (tmp_path / "report.html").read_text()
    assert "could not be made" not in page
    assert "ivb.fit_summary(" in page


@pytest.mark.slow
def test_estimates_near_zero_do_not_narrow_the_prior():
    fit = ivb.fit_summary("y ~ x", published(y=1e-5), se=SE, **OPTIONS)
    error = inverse_variance_weighted(fit.data).estimates[1, 0]
    assert 0.95 < fit.summary().loc[("y", "x"), "sd"] / error < 1.5


@pytest.mark.slow
def test_what_needs_rows_is_refused(fitted):
    calls = fitted.predict, fitted.cross_validate, fitted.two_stage_bma, lambda: fitted.to_arviz(log_likelihood=True)
    for call in calls:
        with pytest.raises(ivb.InputError, match="needs individuals' rows"):
            call()


@pytest.mark.slow
def test_the_command_saves_a_fit_that_goes_on(fitted, tmp_path):
    published().to_csv(tmp_path / "d.csv", index_label="id")
    pd.DataFrame(np.eye(7), NAMES, NAMES).to_csv(tmp_path / "r.csv", index_label="id")
    flags = "--se y=sy --se x=sx --variants id --set doubtful_instruments=true --chains 4 --draws 2000"
    files = [f"--correlation={tmp_path / 'r.csv'}", f"--out={tmp_path}"]
    assert cli.main(["fit-summary", str(tmp_path / "d.csv"), "y ~ x", *flags.split(), *files]) == 0
    loaded = ivb.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.data.associations.correlation, np.eye(7))
    np.testing.assert_allclose(*(fit.extend(5).draws["outcome_coef"] for fit in (loaded, fitted)), atol=1e-5)
