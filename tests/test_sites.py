"""`fit_sites`. All the fits have six sites and one of a few priors, so that they share compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.api import fit_sites
from ivbma_jax.cli import main
from ivbma_jax.data.sites import read_sites
from ivbma_jax.model.sites import site_models
from ivbma_jax.run.settings import Settings

FORMULA = "y ~ w + [x ~ z1 + z2]"
PLAIN = {"prior": ivb.Prior.paper(coefficients={"x": (0.2, 1.0)}), "average": False, "sd_scale": 0.4}


def trial(sizes=(1, 4, 40, 60, 80, 120), sd=0.3, strength=1.0):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(len(sizes)), sizes)
    effects, levels = 0.5 + sd * rng.normal(size=len(sizes)), 10 * rng.normal(size=len(sizes))
    z1, z2, w, eta, nu = rng.normal(size=(5, len(site)))
    x = strength * (z1 + 0.5 * z2) + 0.5 * w + eta + levels[site]
    y = effects[site] * (x - levels[site]) + w + 0.6 * eta + 0.8 * nu + levels[site]
    return pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2, "w": w, "site": site + 8})


@pytest.fixture(scope="module")
def pooled():
    return fit_sites(FORMULA, trial(), "site", draws=2500, **PLAIN)


def nuts(data):
    """The same model, written from the docs: Σ is inverse Wishart(4, I), and other coefficients are N(0, 1)."""
    import numpyro
    from numpyro import distributions as dist

    site = data.site.to_numpy() - 8
    y, x, z1, z2, w = (data - data.groupby("site").transform("mean"))[["y", "x", "z1", "z2", "w"]].to_numpy().T
    free = np.bincount(site) - 1  # a flat intercept takes one row

    def model():
        mean, sd = numpyro.sample("mean", dist.Normal(0.2, 1)), numpyro.sample("sd", dist.HalfNormal(0.4))
        u, gamma, tau, first, second, slope = numpyro.sample("normals", dist.Normal().expand([6, 6]))
        xi = numpyro.sample("xi", dist.InverseGamma(2, 0.5).expand([6]))
        stage = numpyro.sample("stage", dist.InverseGamma(1.5, 0.5).expand([6]))
        effect = numpyro.deterministic("effect", mean + sd * u)
        eta = x - tau[site] * w - first[site] * z1 - second[site] * z2
        nu = y - effect[site] * x - gamma[site] * w - (slope * jnp.sqrt(xi))[site] * eta
        numpyro.factor("rows", -((nu**2 / xi[site] + eta**2 / stage[site]).sum() + free @ jnp.log(xi * stage)) / 2)

    with jax.enable_x64(True):
        kernel = numpyro.infer.NUTS(model, target_accept_prob=0.95)
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=6000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws = mcmc.get_samples()
        return np.column_stack([draws["mean"], draws["sd"], draws["effect"]])[None]


@pytest.mark.slow
def test_it_agrees_with_nuts(pooled):
    theirs, draws = nuts(trial()), pooled.draws
    ours = np.concatenate([draws["population_mean"], draws["population_sd"], draws["effect"][..., 0]], -1)
    centre = theirs.mean((0, 1))
    for statistic in (np.asarray, lambda draws: np.abs(draws - centre)):
        one, other = ivb.mixing(statistic(ours)), ivb.mixing(statistic(theirs))
        errors = np.hypot(one.mcse, other.mcse)
        assert (errors < 0.05 * one.sd).all() and (np.abs(one.mean - other.mean) < 4 * errors).all()
    assert pooled.convergence.converged


@pytest.mark.slow
def test_the_tables(pooled):
    effects, population = pooled.effects(), pooled.population()
    assert effects.index.tolist() == [8, 9, 10, 11, 12, 13] and effects.rows.tolist() == [1, 4, 40, 60, 80, 120]
    # A site of one row is a new site.
    error = population.loc["new site", "sd"] * np.sqrt(2 / pooled.convergence.ess)
    assert np.abs(effects.loc[8, ["mean", "sd"]] - population.loc["new site", ["mean", "sd"]]).max() < 4 * error

    rows = trial().query("site == 12")
    exogenous = np.c_[np.ones(80), rows[["w", "z1", "z2"]]]
    slopes, (squares,), *_ = np.linalg.lstsq(exogenous, rows.x)
    assert effects.loc[12, "2SLS"] == pytest.approx(
        np.linalg.lstsq(np.c_[exogenous @ slopes, exogenous[:, :2]], rows.y)[0][0]
    )
    assert effects.F[12] == pytest.approx((np.linalg.lstsq(exogenous[:, :2], rows.x)[1][0] / squares - 1) * 76 / 2)
    assert effects.F.isna().tolist() == [True, True, False, False, False, False]
    assert "cannot identify an effect at 8, 9" in str(pooled) and "Converged" in str(pooled)
    assert pooled.to_arviz().posterior["effect"].sel(site=12).mean() == pytest.approx(effects.loc[12, "mean"])
    with pytest.raises(ivb.InputError, match="no endogenous variable 'w'"):
        pooled.effects("w")


@pytest.mark.slow
def test_a_longer_run_begins_as_the_shorter_one(pooled):
    with pytest.warns(ivb.ConvergenceWarning, match="NOT converged"):
        short = fit_sites(FORMULA, trial(), "site", draws=10, thin=3, **PLAIN)
    np.testing.assert_array_equal(short.draws["effect"], pooled.draws["effect"][:, 2:30:3])
    assert "NOT converged" in str(short) and "extend" not in str(short)


@pytest.mark.slow
def test_it_warns_of_weak_instruments_and_of_a_prior_that_binds():
    with pytest.warns(ivb.DataWarning, match="weak at most sites"):
        fit_sites(FORMULA, trial(strength=0.2), "site", **PLAIN)
    with pytest.warns(ivb.DataWarning, match="Raise sd_scale"):
        fit_sites(FORMULA, trial([200] * 6, sd=2), "site", **PLAIN | {"sd_scale": 0.05})


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_site_has_its_own_probability_of_exogeneity(tmp_path):
    data, rng = trial(sizes=(400,) * 6), np.random.default_rng(1)
    data["y"] = data.y.where(data.site > 10, 0.5 * data.x + data.w + rng.normal(size=len(data)))
    fit_sites(FORMULA, data, "site", prior=ivb.Prior(exogeneity="each"), average=False).save(tmp_path / "fit.nc")
    pooled = ivb.load(tmp_path / "fit.nc")
    exogenous = pooled.effects()["P(exogenous)"]
    assert (exogenous.loc[:10] > 0.5).all() and (exogenous.loc[11:] < 0.01).all()
    assert "P(exogenous)" in str(pooled)


@pytest.mark.slow
def test_the_command_and_the_file(tmp_path, capsys):
    names = dict(enumerate(["=1+1", "<b>", "$x_{$", "d", "e", "f"], 8))
    trial().assign(site=lambda data: data.site.map(names)).to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--by=site", "--sd-scale=0.4", "--prior=paper", "--no-average", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "trial.csv"), FORMULA, *flags]) == 0
    loaded = ivb.load(tmp_path / "fit.nc")
    assert str(loaded) in capsys.readouterr().out and "half-normal(0.4)" in str(loaded)
    assert "'=1+1," in (tmp_path / "effects.csv").read_text() and "<b>" not in loaded._repr_html_()
    labels = [label.get_text() for label in loaded.plot_forest().axes[0].get_yticklabels()]
    assert {"=1+1", "Population mean", "A new site"} < set(labels) and (tmp_path / "forest.png").exists()

    content = (tmp_path / "fit.nc").read_bytes()
    (tmp_path / "fit.nc").write_bytes(content.replace(loaded.draws["effect"][0, 0].tobytes(), bytes(48)))
    with pytest.raises(ivb.InputError, match="damaged"):
        ivb.load(tmp_path / "fit.nc")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_mixes_when_the_sites_do_not_differ_whatever_their_units_and_order():
    data = trial([3, 2000, 2000, 2000, 2000, 2000], sd=0)
    data = data.assign(z2=data.z2 * (data.site != 9), w=data.w + 3 * data.z1, y=data.y + 3 * data.z1)
    one = fit_sites(FORMULA, data, "site", draws=1500)
    other = fit_sites(FORMULA, data.assign(y=1e4 * data.y, w=data.w + 1e5)[::-1], "site", draws=1500, seed=1)
    assert one.convergence.converged and one.convergence.ess > 0.15 * 6000
    assert np.quantile(one.draws["population_sd"], 0.05) < 0.01  # a site alone has a standard error of about 0.04
    effects = one.effects()
    errors = effects.sd * np.sqrt(1 / one.convergence.ess + 1 / other.convergence.ess)
    assert (np.abs(other.effects()["mean"] / 1e4 - effects["mean"]) < 4 * errors).all()
    assert (np.abs(effects["mean"] - 0.5) < 4 * effects.sd).all()
    assert one.inclusion().loc[10, ("x", "z2")] > 0.99 > one.inclusion().loc[9, ("x", "z2")]


@pytest.mark.parametrize(
    "options", [{}, {"absorb": "class", "weights": "weight"}, {"cluster": "class"}, {"robust": True}]
)
def test_a_site_that_could_be_fitted_alone_has_the_model_it_would_have_alone(options):
    data = trial().assign(**{"class": lambda data: data.index // 4, "weight": lambda data: 1 + data.index % 3})
    data.loc[data.site == 11, "x"] = data.z1  # perfect compliance
    prior = ivb.Prior(coefficients={"x": (0, 1)}, keep_needed_controls=False)
    sites = read_sites(FORMULA, data, "site", options)
    models, borrows = site_models(Settings.parse(prior=prior).model(sites.together), sites.each, prior)
    assert borrows.tolist() == [True, True, False, True, False, False]
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves([models.slab, models.error_prior, models.likelihood])
    )
    with jax.enable_x64(True), pytest.warns() if "cluster" in options else np.errstate():
        alone = ivb.Model.from_formula(FORMULA, data.query("site == 12"), prior=prior, **{"absorb": "site"} | options)

    def numbers(model):
        known = [layer.sufficient_statistics.design_precision for layer in model.likelihood.data_layers]
        return jax.tree.leaves([model.columns.gram, model.columns.count, model.slab, model.error_prior, known])

    for ours, theirs in zip(numbers(models), numbers(alone), strict=True):
        np.testing.assert_allclose(ours[4], theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": "sight"}, "no column 'sight'"),
        ({"by": ["site"]}, "name of the column"),
        ({"by": "one"}, "nothing to pool"),
        ({"formula": "y + v ~ w + [x ~ z1]"}, "one outcome"),
        ({"families": {"y": "probit"}}, "linear probability"),
        ({"errors": "t"}, "errors is not supported"),
        ({"checkpoint": "run.nc"}, "checkpoint is not supported"),
        ({"cluster": "site"}, "within one cluster"),
        ({"sd_scale": -1}, "positive number"),
        ({"sd_scale": {"w": 1}}, "no endogenous variable"),
        ({"chanes": 2}, "chains"),
    ],
)
def test_refusals(changes, message):
    data = trial().assign(one=1, v=lambda data: np.sin(data.index))
    with pytest.raises(ivb.InputError, match=message):
        fit_sites(**{"formula": FORMULA, "data": data, "by": "site"} | changes)
