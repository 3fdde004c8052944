import html
import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.analysis.diagnostics.shape import prior_sd
from ivbma_jax.cli import main
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.output.plots.style import CLASSICAL, PRIOR
from ivbma_jax.output.report.report import write_folder
from ivbma_jax.studies.sensitivity import Sensitivity

ODD = {"x": "<b>", "w1": "a_b%", "w2": "=1+1", "z1": r"$\nope$|"}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.fixture(scope="module")
def odd(rows, sampled):
    """The sampled draws under awkward names."""
    named = rows.rename(columns=ODD)
    data = from_arrays(named.y, named[ODD["x"]], named[[ODD["z1"], "z2"]], named[[ODD["w1"], ODD["w2"]]])
    sampled.summary()
    model = sampled.settings.model(data)
    return ivb.Fit(data, sampled.settings, model, sampled.draws, sampled.position, sampled.prior_draws)


def test_tables_keep_names_as_text(odd):
    latex, markdown = odd.table(format="latex"), odd.table(format="markdown")
    for name in (r"\textless{}b\textgreater{} &", r"a\_b\% &", r"\$\textbackslash{}nope\$\textbar{} &"):
        assert name in latex
    assert r"| \<b\> |" in markdown
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()} == {7}
    table = pd.read_csv(io.StringIO(odd.table(format="csv", equation="y", digits=6)))
    assert table["variable"].tolist() == ["<b>", "Intercept", "a_b%", "'=1+1"]
    np.testing.assert_allclose(table["q2.5"], odd.summary().loc["y", "q2.5"], rtol=1e-5)
    with pytest.raises(ivb.InputError, match="'latex'"):
        odd.table(format="tex")


def test_the_folder_is_whole_and_self_contained(odd, tmp_path):
    write_folder(odd, tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=["equation", "variable"])
    pd.testing.assert_frame_equal(summary, odd.summary().rename({"=1+1": "'=1+1"}))
    assert ivb.load(tmp_path / "fit.nc").shape == odd.shape
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    assert "could not be made" not in page
    assert re.findall(r'src="(\w+):', page) == ["data"] * 5
    assert odd.data.fingerprint() in page
    assert "<b>" not in odd.diagnostics()._repr_html_()


def test_a_failing_part_is_stated_and_the_rest_reruns(formula, rows, tmp_path, monkeypatch):
    for name in ("inclusion", "style", "chains"):
        monkeypatch.setattr(f"ivbma_jax.output.plots.{name}.new_figure", lambda *_: 1 / 0)
    monkeypatch.chdir(tmp_path)
    rows.assign(p=np.linspace(1, 2, 60)).to_csv("my data.csv", sep=";", index=False)
    options = {
        "prior": ivb.Prior(slab_scale=2.0),
        "weights": "p",
        "chains": 4,
        "draws": 1000,
        "thin": 2,
        "seed": 3,
    }
    fit = ivb.fit(formula, ivb.read_table("my data.csv"), **options)
    with pytest.warns(ivb.DataWarning, match="Forest plot"):
        write_folder(fit, tmp_path, source=tmp_path / "my data.csv", reading={"delimiter": ";"})
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be made: ZeroDivisionError" in page
    assert "Sargan" in page
    assert str(tmp_path) not in page

    code = {name: html.unescape(text) for name, text in re.findall(r'<pre id="(\w+)">(.*?)</pre>', page, re.S)}
    exec(code["snippet"], scope := {})
    pd.testing.assert_frame_equal(scope["fit"].summary(), fit.summary())
    assert main(shlex.split(code["command"])[1:]) == 0
    assert (tmp_path / "results/summary.csv").read_text() == (tmp_path / "summary.csv").read_text()


def test_the_bars_are_the_inclusion_probabilities(sampled):
    outcome, first_stage = sampled.plot_inclusion().axes
    names = [label.get_text() for label in outcome.get_yticklabels()]
    bars = {names[round(bar.get_center()[1])]: bar.get_width() for bar in first_stage.containers[1]}
    assert bars == pytest.approx(sampled.summary().loc["x", "pip"].to_dict())


def test_the_density_and_the_mass_at_zero_add_up(sampled):
    density, mass = sampled.plot_coefficient("w2").axes
    zero = (sampled.pooled("outcome_coef")[:, 3] == 0).mean()
    assert mass.lines[0].get_ydata()[1] == pytest.approx(zero)
    assert np.trapezoid(*density.lines[0].get_data()[::-1]) == pytest.approx(1 - zero, rel=0.002)
    with pytest.raises(ivb.InputError, match="equation="):
        sampled.plot_coefficient("z1")


def test_the_forest_is_per_standard_deviation(sampled, rows):
    interval = sampled.plot_forest().axes[0].collections[0].get_segments()[0][:, 0]
    expected = np.quantile(sampled.pooled("outcome_coef")[:, 0], (0.025, 0.975)) * rows.x.std(ddof=0)
    np.testing.assert_allclose(interval, expected)


def test_the_map_has_the_models_widths_and_signs(invent, rows):
    given = {
        "outcome_coef": [[1, 1, -1]] * 3 + [[1, 1, 0]],
        "first_stage_coef": [[1, 0, 1]],
        "error_cov": np.eye(2),
    }
    (mesh,) = invent("y ~ w1 + [x ~ z1]", rows, **given).plot_models().axes[0].collections
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], [0, 0.75, 1])
    assert mesh.get_array().tolist() == [[2, 2], [2, 2], [1, 0]]


def test_each_chain_has_its_own_running_mean(sampled):
    line = sampled.plot_convergence().axes[1].lines[2]
    steps, means = line.get_data()
    assert means[-1] == pytest.approx(sampled.draws["outcome_coef"][2, : steps[-1] + 1, 0].mean())


def test_the_sensitivity_plot_draws_awkward_labels(odd):
    figure = Sensitivity({"_first": odd, r"$\nope$": odd}).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].texts] == ["_first", r"\$\nope\$"]


def test_the_map_shows_the_first_stage_too(sampled):
    _, first_stage = sampled.plot_models().axes
    widths = np.diff(first_stage.collections[0].get_coordinates()[0, :, 0])
    np.testing.assert_allclose(widths, sampled.top_models(equation="x", most=50)["probability"])


def test_the_effect_is_drawn_beside_its_prior_and_the_classical_estimates(sampled, rows):
    figure, classical = sampled.plot_coefficient("x"), sampled.diagnostics().comparison.loc["x"]
    lines = {line.get_color(): line for line in figure.axes[0].lines}
    for name in ("OLS", "2SLS", "LIML"):
        interval = classical[name.lower()] + 1.96 * classical[f"{name.lower()}_se"] * np.array([-1, 0, 1])
        np.testing.assert_allclose(lines[CLASSICAL[name]].get_xdata(), interval)
    assert lines[PRIOR].get_ydata().max() > 0


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (ivb.Prior(slab_scale=2.0), lambda rows: 2 * rows.y.std() / rows.x.std()),
        (ivb.Prior(g_prior="unit"), lambda rows: 1 / rows.x.std(ddof=0)),  # with ξ = 1
        ("paper", lambda rows: 1),
    ],
)
def test_the_effects_prior_is_the_documented_one(invent, rows, prior, expected):
    given = {"outcome_coef": [1, 1], "first_stage_coef": [[1, 1]], "error_cov": np.eye(2)}
    assert prior_sd(invent("y ~ [x ~ z1]", rows, prior=prior, **given), 0) == pytest.approx(expected(rows))
