import io
import re

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML

import ivbma_jax as ivb
from ivbma_jax.output.findings import finding, labelled_prose

DRAW = {
    "outcome_coef": [[0.25, 2, 1, 0], [0.75, 2, 1, 0]],
    "first_stage_coef": [[[1, 0.5, 0, 0.8, 0.2]], [[1, 0.5, 0, 0.4, 0]]],
    "error_cov": np.eye(2),
}
EVERYTHING = {"classical": True, "statistics": True, "reduced_form": True}
PYTHON = re.compile(r"ivb\.|fit\.\w|\w=|'\w+'")

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


@pytest.fixture(scope="module")
def data(make_frame):
    return make_frame(400).assign(one=1.0, g=np.arange(400) % 40, p=np.linspace(1, 3, 400))


@pytest.fixture(scope="module")
def fit(invent, formula, data):
    return invent(formula, data, **DRAW)


def rows_of(markdown):
    rows = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in markdown.splitlines()]
    return {row[0]: row[1:] for row in reversed(rows)}


def read(text):
    return pd.read_csv(io.StringIO(text), index_col=[0, 1])


@pytest.mark.parametrize("clustered", [False, True])
def test_the_classical_figures_match_linearmodels(invent, formula, data, clustered):
    fit = invent(formula, data, weights="p", **DRAW, **({"cluster": "g"} if clustered else {}))
    how = {"cov_type": "clustered", "clusters": data.g} if clustered else {"cov_type": "unadjusted"}
    controls, z = data[["one", "w1", "w2"]], data[["z1", "z2"]]

    def theirs(name, response, exogenous, *iv, model=IV2SLS):
        result = model(response, exogenous, *(iv or (None, None)), weights=data.p).fit(debiased=True, **how)
        return pytest.approx([result.params[name], result.std_errors[name]], rel=1e-6)

    alone = read(fit.table(format="csv", digits=9, **EVERYTHING))
    beside = read(ivb.compare([fit]).table(format="csv", digits=9, **EVERYTHING))
    for name, expected in {
        "OLS": theirs("x", data.y, controls.join(data.x)),
        "2SLS": theirs("x", data.y, controls, data.x, z),
        "LIML": theirs("x", data.y, controls, data.x, z, model=IVLIML),
    }.items():
        assert alone.loc[("y", "x"), [name.lower(), f"{name.lower()}_se"]].tolist() == expected
        assert beside.loc[(name, "x"), ["mean", "sd"]].tolist() == expected
    reduced = theirs("z2", data.y, controls.join(z))
    assert fit.reduced_form().loc[("y", "z2"), ["ols", "ols_se"]].tolist() == reduced
    assert alone.loc[("y (reduced form)", "z2"), ["ols", "ols_se"]].tolist() == reduced
    assert beside.loc[("OLS", "z2 (reduced form)"), ["mean", "sd"]].tolist() == reduced
    assert alone.loc[("x", "z1"), ["ols", "ols_se"]].tolist() == theirs("z1", data.x, controls.join(z))
    assert alone["Mean of the outcome"].iloc[0] == pytest.approx(np.average(data.y, weights=data.p))


def test_the_statistics_are_the_diagnostics(fit):
    found, table = fit.diagnostics(), rows_of(fit.table(statistics=True, classical="ujive"))
    ((low, high),) = found.anderson_rubin["x"]
    assert table["Anderson-Rubin 95% set"][0] == f"[{low:.3f}, {high:.3f}]"
    assert table["Sargan's test, p"][0] == f"{found.validity['full_model_sargan_p']:.3f}"
    assert table["x"][-1] == "{:#.3g} ({:#.3g})".format(*found.comparison.loc["x", ["ujive", "ujive_se"]])


def test_the_mean_is_of_the_outcome_before_effects_are_absorbed(invent, data):
    draw = {"outcome_coef": [0.5], "first_stage_coef": [[0.8]], "error_cov": np.eye(2)}
    table = rows_of(invent("y ~ [x ~ z1]", data, absorb="g", **draw).table(statistics=True))
    assert table["Mean of the outcome"][0] == f"{data.y.mean():.2f}"
    assert table["Sargan's test, p"][0] == "n/a"


def test_an_unbounded_set_is_written_as_one(invent, formula, data):
    noise = data.assign(z1=data.z1[::-1].to_numpy(), z2=data.z2[::-1].to_numpy())
    assert r"\infty" in (latex := invent(formula, noise, **DRAW).table(format="latex", statistics=True))
    assert latex.isascii()


def test_the_reduced_form_multiplies_within_each_draw_and_adds_direct_effects(invent, formula, data, fit):
    assert fit.reduced_form()["mean"].tolist() == pytest.approx([(0.25 * 0.8 + 0.75 * 0.4) / 2, 0.25 * 0.2 / 2])
    direct = DRAW | {"outcome_coef": [0.5, 2, 1, 0, 0, 1]}
    doubtful = invent(formula, data, prior=ivb.Prior(doubtful_instruments=True), **direct)
    assert doubtful.reduced_form()["mean"].tolist() == pytest.approx([0.3, 1.05])


def test_a_latent_first_stage_has_only_the_linear_reduced_form(invent, formula, data):
    fit = invent(formula, data.assign(x=(data.x > 1) * 1), families={"x": "probit"}, **DRAW)
    with pytest.warns(ivb.DataWarning, match="first stage of x is latent"):
        assert fit.reduced_form().columns.tolist() == ["ols", "ols_se"]
    for table in (fit.table(**EVERYTHING), ivb.compare([fit]).table(**EVERYTHING)):
        assert "no linear reduced form" in table and "nan" not in table


def test_each_outcome_has_its_own_figures(invent, data):
    draw = DRAW | {"outcome_coef": [[0.5, 2, 1, 0], [1, 4, 2, 0]], "error_cov": np.eye(3)}
    frame = data.assign(v=2 * data.y + data.w2[::-1].to_numpy())
    joint = invent("y + v ~ w1 + w2 + [x ~ z1 + z2]", frame, **draw)
    table = rows_of(ivb.compare({"A": joint}).table(classical="2SLS", statistics=True))
    assert table["Outcome"] == ["y", "y", "v", "v"]
    assert table["x"][1::2] == [f"{value:#.3g}" for value in joint.diagnostics().comparison["2sls"]]
    assert rows_of(joint.table(**EVERYTHING))["v: Mean of the outcome"][0] == f"{frame.v.mean():.2f}"
    assert joint.reduced_form().loc[("v", "z1"), "mean"] == pytest.approx(0.6)


def test_fits_to_the_same_data_share_their_classical_columns(invent, formula, data, fit):
    fits = {"A": fit, "B": invent(formula, data, prior="paper", **DRAW)}
    assert rows_of(ivb.compare(fits).table(classical=["2sls"]))[""] == ["A", "B", "2SLS"]
    fits["C"] = invent(formula, data, robust=True, **DRAW)
    assert rows_of(ivb.compare(fits).table(classical=["2sls"]))[""] == ["A", "B", "B: 2SLS", "C", "C: 2SLS"]


def test_mistaken_choices_are_named(fit):
    for options, message in (
        ({"classical": ["TSLS"]}, "Did you mean '2SLS'"),
        ({"classical": "IVW"}, "no 'IVW' for these data"),
        ({"statistics": 3}, "statistics takes True"),
    ):
        for table in (fit.table, ivb.compare([fit]).table):
            with pytest.raises(ivb.InputError, match=message):
                table(**options)


def test_tables_carry_every_warning_in_words(invent, formula, data):
    fit = invent(formula, data.eval("y = y + z2").assign(g=data.g % 12), cluster="g", **DRAW)
    for table in (fit.table, ivb.compare([fit]).table):
        text = table(labels={"g": "Firm"}, statistics=True)
        assert "Firm has only 12 clusters" in text and "expect intervals that are too narrow" in text
        assert "some are invalid, or the effect is not the same for all" in text
        assert not PYTHON.search(text)


@pytest.mark.parametrize(
    ("warning", "expected"),
    [
        (
            "Weak for x (F = 2.0): it asks for 10. Too narrow: see fit.diagnostics().",
            "Weak for Price (F = 2.0): it asks for 10. Too narrow.",
        ),
        ("'x' is binary. Consider families={'x': 'probit'}.", "Price is binary."),
        ("It drops 'w': what you stated in max_size wins. That can bias it.", "It drops w. That can bias it."),
        ("The effect of c[T.St. Louis: see] is odd. Raise thin.", "The effect of c[T.St. Louis: see] is odd."),
        ("The cause is a control: my_w. To keep it, use ivb.Prior().", "The cause is a control: my_w."),
        ("The effect of a is half of a row's.", "The effect of Age is half of a row's."),
    ],
)
def test_a_finding_keeps_the_facts_and_drops_the_advice(warning, expected):
    assert finding(warning, ["x", "a", "my_w", "c[T.St. Louis: see]"], {"x": "Price", "a": "Age"}) == expected


def test_advice_keeps_the_names_that_python_needs():
    text = "The effect of x has modes: see fit.plot_coefficient('x')."
    assert labelled_prose(text, ["x"], {"x": "Price"}) == text.replace("of x", "of Price")


@pytest.mark.parametrize("plot", ["inclusion", "forest", "models", "convergence", "coefficient"])
def test_plots_take_labels(fit, plot):
    from matplotlib.text import Text

    arguments = ["x"] if plot == "coefficient" else []
    figure = getattr(fit, f"plot_{plot}")(*arguments, labels={"x": "Price in $", "y": "Sales", "w1": "Income"})
    texts = " ".join(text.get_text() for text in figure.findobj(Text))
    assert r"Price in \$" in texts and "Sales" in texts
    assert not re.search(r"\b(x|y|w1)\b", texts)


def test_the_report_takes_labels_and_its_code_keeps_the_names(fit, formula, tmp_path, monkeypatch):
    monkeypatch.setattr("ivbma_jax.output.plots.style.Plot._repr_png_", lambda _: b"")
    fit.report(tmp_path / "r.html", labels={"x": "<Price>", "y": "Sales", "w1": "Income", "z1": "Tax"})
    prose, code = (tmp_path / "r.html").read_text("utf-8").split('<h2 id="rerun">')
    assert "Reduced form of Sales" in prose and "&lt;Price&gt;" in prose and "could not be made" not in prose
    unlabelled = re.findall(r"[^ >]*\b(?:x|y|w1|z1)\b[^ <]*", prose.split("</nav>")[1])
    assert set(unlabelled) == {"fit.plot_coefficient(&#39;x&#39;)."}
    assert formula in code and f"&#34;{formula}&#34;" in code.split("Windows Command Prompt")[1]


def test_a_categorys_label_reaches_its_levels(invent, data):
    draw = {"outcome_coef": [0.5, 2, 1, 1], "first_stage_coef": [[1, 1, 1, 0.8]], "error_cov": np.eye(2)}
    fit = invent("y ~ C(g) + [x ~ z1]", data.assign(g=data.g % 3), **draw)
    assert {"Region: 1", "Region: 2"} <= rows_of(fit.table(labels={"g": "Region"})).keys()
    ticks = fit.plot_inclusion(labels={"g": "Region"}).axes[0].get_yticklabels()
    assert "Region (2 columns)" in [tick.get_text() for tick in ticks]


def test_the_prior_is_given_in_words(invent, formula, data):
    prior = ivb.Prior(slab_scale=2.0, always=["w1"], groups={"taxes": ["z1", "z2"]}, keep_needed_controls=False)
    table = read(invent(formula, data, prior=prior, **DRAW).table(format="csv", labels={"w1": "Income"}))
    assert table["Prior"].iloc[0] == (
        "default; slab scale: 2; always included: Income; groups: taxes (z1, z2); no rule that keeps needed controls"
    )
