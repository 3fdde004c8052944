"""What users get from several outcomes, unordered responses and exposures. Most draws are invented."""

import dataclasses
import html
import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivbma_jax as ivb
from ivbma_jax import api, cli
from ivbma_jax.output.report import rerun
from ivbma_jax.studies.sensitivity import Sensitivity

RIGHT = "w1 + w2 + [x ~ z1 + z2]"
COUNT = 1000
EFFECTS, SPREAD = np.array([0.5, 0.3, -1.0]), 0.01 * np.array([[4.0, 3, 0], [3, 4, 0], [0, 0, 1]])
FIRST_STAGE = [[1, 0.5, 0, 0.8, 0.1]]

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning", "ignore::ivbma_jax.ConvergenceWarning")


@pytest.fixture(scope="module")
def wide(rows):
    rng = np.random.default_rng(1)
    mode = rng.permutation(["<b>"] * 15 + ["car"] * 25 + [">=5"] * 20)
    return rows.assign(v=rows.x + rng.normal(size=60), mode=mode, n=rng.poisson(2, 60), years=rng.uniform(1, 2, 60))


@pytest.fixture(scope="module")
def joint(invent, wide):
    """A fit whose effects are independent draws from N(EFFECTS, SPREAD)."""

    def make(left, equations, **options):
        coef = np.tile(np.array([[0.0, 2, 1, 0], [0, 1, 0, -3], [0, -1, 0, 0]]), (2 * COUNT, 1, 1))
        coef[:, :, 0] = np.random.default_rng(0).multivariate_normal(EFFECTS, SPREAD, 2 * COUNT)
        draws = {"outcome_coef": coef[:, :equations], "first_stage_coef": FIRST_STAGE}
        return invent(f"{left} ~ {RIGHT}", wide, count=COUNT, error_cov=np.eye(equations + 1), **draws, **options)

    return make


@pytest.fixture(scope="module")
def pair(joint):
    return joint("y + v", 2)


@pytest.fixture(scope="module")
def mixed(joint):
    return joint("y + mode", 3, families={"mode": "multinomial"})


def test_a_difference_allows_for_the_correlation(pair):
    found, exact = pair.difference("y", "v"), stats.norm(0.2, np.sqrt(0.04 + 0.04 - 2 * 0.03))
    error = exact.std() / np.sqrt(2 * COUNT)
    assert found["mcse"] == pytest.approx(error, rel=0.15)
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.975])]
    assert (abs(found[["mean", "sd", "q2.5", "q97.5"]] - expected) < 4 * error * np.array([1, 0.71, 2.7, 2.7])).all()
    assert found["P(>0)"] == pytest.approx(exact.sf(0), abs=4 * np.sqrt(0.08 * 0.92 / (2 * COUNT)))
    pd.testing.assert_series_equal(pair.difference(("y", "x"), ("v", "x")), found)
    assert pair.outcome("v").difference("w1", "w2")[["mean", "sd", "P(>0)"]].tolist() == pytest.approx(
        [3, 0, 1], abs=1e-9
    )
    assert pair.difference(("x", "z1"), ("x", "z2"))["mean"] == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ("x", r"could mean \('y', 'x'\)"),
        ("vv", "Did you mean 'v'"),
        (("y", "z1"), "has no 'z1'"),
        ("v", "Both"),
        (1, "as"),
    ],
)
def test_a_difference_needs_two_coefficients(pair, first, message):
    with pytest.raises(ivb.InputError, match=message):
        pair.difference(first, "v")


@pytest.mark.filterwarnings("error")
def test_a_difference_warns_of_unlike_scales(mixed):
    assert "latent scale" in mixed.difference("mode[<b>]", "mode[>=5]").name
    with pytest.warns(ivb.DataWarning, match="unlike units"):
        mixed.difference("y", "mode[<b>]")
    with pytest.raises(ivb.InputError, match="'car' is the base"):
        mixed.difference("mode[<b>]", "mode[car]")


def test_an_outcome_is_a_fit_that_cannot_hide_the_others_trouble(pair, tmp_path):
    assert pair.outcomes == ("y", "v") and pair.convergence.converged
    pd.testing.assert_frame_equal(pair.outcome("v").summary(), pair.summary().loc[["v", "x"]])
    coef = pair.draws["outcome_coef"].copy()
    coef[0, :, 0, 0] += 0.1
    margin = dataclasses.replace(pair, draws=pair.draws | {"outcome_coef": coef}).outcome("v")
    assert not margin.convergence.converged
    assert "NOT converged" in str(margin) and "NOT converged" in margin.table()
    for action in (lambda: margin.extend(10), lambda: margin.save(tmp_path / "fit.nc")):
        with pytest.raises(ivb.InputError, match="joint fit"):
            action()


def test_the_printout_has_each_outcome_and_names_the_base(mixed):
    text = str(mixed)
    assert "Effects on y\n" in text and "less that of the base, 'car'" in text
    assert len(text.splitlines()) < 55
    means = mixed.summary()["mean"].xs("x", level="variable")
    for name in ("mode[<b>]", "mode[>=5]"):
        assert re.search(rf"{re.escape(name)} +x +{means[name]:.4g} ", text)
    assert re.search(r"w2 +0 \(0.00\) +-3 \(1.00 forced\) +0 \(0.00\)", text)  # the invented prior holds it too
    assert "<b>" not in mixed._repr_html_()


def test_tables_and_comparisons_keep_the_outcomes_apart(pair, mixed):
    table = pd.read_csv(io.StringIO(mixed.table(format="csv", equation="mode", labels={"mode": "Travel"})))
    assert table["equation"].unique().tolist() == ["Travel: <b>", "Travel: >=5"]
    assert "'car'" in table["Notes"][0]
    comparison = ivb.compare({"a": pair, "b": mixed})
    means = comparison.effects().loc["x", "mean"]
    assert means.index.tolist() == ["a: y", "a: v", "b: y", "b: mode[<b>]", "b: mode[>=5]"]
    np.testing.assert_allclose(means, EFFECTS[[0, 1, 0, 1, 2]], atol=4 * 0.2 / np.sqrt(2 * COUNT))
    row = next(line for line in str(comparison).splitlines() if "average effect" in line)
    expected = mixed.outcome("mode").average_effects()["mean"].xs("x", level="variable")[["<b>", ">=5"]]
    np.testing.assert_allclose([*map(float, row.split()[-2:])], expected, rtol=0.01)
    np.testing.assert_allclose(pair.__maketables_coef_table__.loc[["x (y)", "x (v)"], "b"], means[:2])
    assert pair.top_models().loc["v", "variables"].tolist() == pair.outcome("v").top_models()["variables"].tolist()
    study = Sensitivity({"one": pair, "two": pair})
    assert study.effects().loc[("v", "x", "two"), "mean"] == means["a: v"]
    assert [axes.get_title("left") for axes in study.plot().axes[:2]] == ["Effect of x on y", "Effect of x on v"]


def test_each_panel_shows_its_own_outcome(pair):
    for axes, name in zip(pair.plot_coefficient("x").subfigs, pair.outcomes, strict=True):
        (joint_legend,), (single_legend,) = axes.legends, pair.outcome(name).plot_coefficient("x").legends
        assert [text.get_text() for text in joint_legend.get_texts()] == [
            text.get_text() for text in single_legend.get_texts()
        ]


def test_the_file_and_arviz_label_the_outcomes(mixed, wide, tmp_path):
    mixed.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(mixed)
    tree = loaded.to_arviz(log_likelihood=True, posterior_predictive=True)
    coef = tree.posterior["outcome_coef"].sel(outcome="mode[<b>]", outcome_term="w2")
    assert float(coef.mean()) == pytest.approx(-3)
    np.testing.assert_array_equal(tree.observed_data["y"].sel(outcome="mode[>=5]"), wide["mode"] == ">=5")
    assert tree.posterior_predictive["y"].dims == ("chain", "draw", "observation", "outcome")
    assert tree.log_likelihood["y"].shape == (2, COUNT, len(wide))


def test_separation_is_named_before_the_chains_start(wide, monkeypatch):
    monkeypatch.setattr("ivbma_jax.run.settings.Settings.start", lambda *_: 1 / 0)
    separated = wide.assign(y=(wide.w1 > 0) * 1)
    with pytest.warns(ivb.DataWarning, match="'w1' separates") as caught, pytest.raises(ZeroDivisionError):
        ivb.fit(f"y ~ {RIGHT}", separated, families={"y": "probit"})
    assert caught[0].filename == __file__


def test_the_report_is_whole(mixed, tmp_path):
    mixed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be made" not in page and "<b>" not in page
    assert "<h1>Effects on y and mode</h1>" in page
    assert "<th>mode[>=5]</th><th>x</th>" in html.unescape(page)


def test_the_command_and_the_snippet_ask_for_the_same_model(joint, wide, tmp_path, monkeypatch):
    fit = joint("n + mode", 3, families={"n": "count", "mode": "multinomial:>=5"}, exposure="years")
    asked = []
    monkeypatch.setattr(api, "_fit", lambda data, options: asked.append((data, options)) or fit)
    monkeypatch.setattr("ivbma_jax.output.report.report.write_folder", lambda *_, **__: None)
    monkeypatch.chdir(tmp_path)
    wide.to_csv("data.csv", index=False)
    assert cli.main(shlex.split(rerun.commands(fit, "data.csv", {})["Linux and macOS"])[1:]) == 0
    exec(rerun.python_snippet(fit.outcome("mode"), "data.csv", {}), scope := {})
    assert scope["fit"].outcomes == ("mode",) and len(asked) == 2
    for data, options in asked:
        assert (data.names, options["families"]) == (fit.data.names, fit.settings.families)
        np.testing.assert_allclose(data.exposure, wide.years)
