import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb

NASTY = r"[a] & 5% of $x_1^2$ \input{b} <i> | #~"

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.fixture(scope="module")
def panel(invent, make_frame):
    frame = make_frame(1200).assign(firm=np.arange(1200) % 40)
    draw = {"outcome_coef": [[0.25, 1], [0.75, 1]], "first_stage_coef": [[0.5, 0.8]], "error_cov": np.eye(2)}
    return invent("y ~ w1 + [x ~ z1]", frame, absorb="firm", cluster="firm", **draw)


@pytest.fixture(scope="module")
def both(sampled, panel):
    return ivb.compare({"Baseline": sampled, f"={NASTY}": panel})


def cells(markdown):
    rows = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in markdown.splitlines()]
    assert len(set(map(len, rows))) == 1
    return {row[0]: row[1:] for row in rows}


def test_the_table_carries_the_estimates_and_the_facts(both, sampled, panel):
    table = cells(both.table(labels={"x": "Price", "firm": "Firm"}, variables=["w2"], notes="Simulated."))
    assert table["Price"] == [f"{sampled.summary().loc[('y', 'x'), 'mean']:.3f}", "0.500"]
    assert table["w2, inclusion"] == [f"{sampled.summary().loc[('y', 'w2'), 'pip']:.3f} (t)", ""]
    assert table["N"] == ["60", "1,200"]
    assert table["Effective F"] == ["", f"{panel.diagnostics().strength.loc['x', 'effective_F']:.1f}"]
    assert table["Fixed effects"] == ["none", "Firm"]
    assert table["Clustering"] == ["none", "Firm (40)"]
    assert table["Prior"] == ["default", "default"]
    assert "*Simulated.*" in table


@pytest.mark.parametrize("format", ["latex", "markdown", "csv"])
def test_one_fits_table_carries_them_too(panel, format):
    text = panel.table(format=format, labels={"w1": "Income"}, notes=["Simulated."])
    assert all(part in text for part in ("Income", "Effective F", "firm (40)", "default", "Simulated."))


def test_the_csv_keeps_numbers_as_numbers_and_text_as_text(both):
    table = pd.read_csv(io.StringIO(both.table(format="csv", digits=8, labels={"y": "@y"}, notes="=1")))
    np.testing.assert_allclose(table[["mean", "q2.5"]], both.effects()[["mean", "q2.5"]], rtol=1e-6)
    assert table[["fit", "Outcome", "N"]].iloc[1].tolist() == [f"'={NASTY}", "'@y", 1200]
    assert table["Notes"].iloc[0] == "'=1"
    assert "<i>" not in both._repr_html_() + both.table().replace(r"\<i\>", "")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(both, panel, tmp_path):
    options = {"format": "latex", "labels": {"x": NASTY, "firm": NASTY}, "notes": NASTY}
    options |= {"classical": True, "statistics": True, "reduced_form": True}
    body = both.table(**options) + panel.table(**options)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-draftmode", "t.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_the_forest_has_each_fits_interval(both):
    figure = both.plot(labels={"x": NASTY})
    segments = np.array(figure.axes[0].collections[0].get_segments())
    np.testing.assert_allclose(segments[..., 0], both.effects()[["q2.5", "q97.5"]])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_mistakes_are_named(both, sampled):
    for call, message in (
        (lambda: ivb.compare(sampled), "under their titles"),
        (lambda: ivb.compare({"a": sampled.summary()}), "'a' is a DataFrame"),
        (lambda: both.table(variables=["w3"]), "No fit has 'w3'"),
        (lambda: both.table(labels={"W1": "Income"}), "Did you mean 'w1'"),
        (lambda: sampled.table(notes=3), "notes must be"),
    ):
        with pytest.raises(ivb.InputError, match=message):
            call()


def test_the_attributes_that_maketables_reads(sampled, panel):
    table, draws = sampled.__maketables_coef_table__, sampled.pooled("outcome_coef")
    np.testing.assert_allclose(table[["b", "se"]].T, [draws.mean(0), draws.std(0)], rtol=1e-5)
    assert table.loc["w2", "p"] == pytest.approx(min(2 * (draws[:, 3] <= 0).mean(), 2 * (draws[:, 3] >= 0).mean(), 1))
    assert table.loc["x", "p"] == pytest.approx(2 * (draws[:, 0] <= 0).mean())
    assert (panel.__maketables_depvar__, panel.__maketables_fixef_string__) == ("y", "firm")
    assert [panel.__maketables_stat__(key) for key in ("N", "se_type", "r2")] == [1200, "by: firm (40)", None]
