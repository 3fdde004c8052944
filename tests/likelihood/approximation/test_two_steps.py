"""The estimates that stand for a family's rows, and their covariance, against likelihoods and refits written here."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ivbma_jax as ivb
from ivbma_jax.analysis.cautions.approximation import few_events
from ivbma_jax.analysis.diagnostics.suitability import read_families
from ivbma_jax.data.formula import from_formula
from ivbma_jax.likelihood.clustering import shrinkage
from ivbma_jax.model.working import standardise, unstandardise
from ivbma_jax.options import FormulaOptions, split
from ivbma_jax.run.duration import quicker_fit
from ivbma_jax.run.settings import Settings

FORMULA = "y ~ w + [x ~ z1 + z2]"
FAMILIES = ["probit", "ordered", "censored:0:2", "count", "fraction"]
DRAW = {"outcome_coef": [0.3, 0, 0.4], "first_stage_coef": [[1, 0, 0.8, 0.4]], "error_cov": [[1, 0.5], [0.5, 1]]}


def survey(family, rows=600, seed=0):
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % 60
    z1, z2, w, eta, nu = (rng.normal(size=(5, 60))[:, group] + 2 * rng.normal(size=(5, rows))) / 5**0.5
    x = 1 + 0.8 * z1 + 0.4 * z2 + eta
    latent = 0.3 * x + 0.4 * w + 0.5 * eta + 0.75**0.5 * nu
    y = {
        "probit": 1 * (latent > 0),
        "ordered": np.digitize(latent, [0, 0.7, 1.5]),
        "censored:0:2": latent.clip(0, 2),
        "count": rng.poisson(np.exp(latent)),
        "fraction": rng.beta(20 * special.expit(latent), 20 * special.expit(-latent)),
    }[family]
    others = {"group": group, "period": np.arange(rows) // 60, "weight": rng.integers(1, 4, rows)}
    return pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, **others})


def build(frame, family, formula=FORMULA, **options):
    reading, rest = split(options, FormulaOptions)
    families = family if isinstance(family, dict) else {"y": family}
    data = from_formula(formula, frame, families=families, **reading)
    return data, Settings.parse(families=families, **rest).model(data)


def normal_of(model):
    """What the kernel is told, in the data's units: the index's slopes, the first stages' and the ancillary ones.

    Returns their estimates and their covariance. The intercepts, which the model centres, are left out.
    """
    (layer,), units, r = model.likelihood.data_layers, model.units, model.layout.endogenous
    design, responses = layer.sufficient_statistics.columns.design, layer.sufficient_statistics.columns.responses
    rows, columns = design.shape
    precision = layer.sufficient_statistics.precision.swapaxes(1, 2).reshape((1 + r) * rows, -1)
    free = np.ones((1 + r, columns), bool)
    free[1:, :r] = False
    stacked = np.kron(np.eye(1 + r), design)[:, free.ravel()]
    cov = np.linalg.inv(stacked.T @ precision @ stacked)
    mean = cov @ stacked.T @ precision @ responses.T.ravel()
    scales = (units.response_spread[:, None] / units.spread)[free]
    is_slope = ~np.tile(model.layout.is_intercept, (1 + r, 1))[free]
    varies = np.diag(layer.root) > 0
    linear = np.vstack([np.diag(scales)[is_slope], (layer.slopes.reshape(len(varies), -1) @ stacked)[varies]])
    cov = linear @ cov @ linear.T
    cov[is_slope.sum() :, is_slope.sum() :] += (layer.root @ layer.root.T)[np.ix_(varies, varies)]
    return np.append((scales * mean)[is_slope], layer.ancillary[varies]), cov


def log_likelihood(family, y, index, ancillary, is_quasi):
    scales = np.exp(ancillary)
    if family == "probit":
        return special.log_ndtr((2 * y - 1) * index)
    if family == "ordered":
        cuts = np.r_[-np.inf, 0, scales.cumsum(), np.inf]
        return np.log(special.ndtr(cuts[y + 1] - index) - special.ndtr(cuts[y] - index))
    if family == "censored:0:2":
        z = (y - index) / scales[0]
        return np.select([y == 0, y == 2], [special.log_ndtr(z), special.log_ndtr(-z)], -(z**2) / 2 - ancillary[0])
    if is_quasi:
        return y * index - np.exp(index)
    nodes = np.linspace(-6, 6, 121)[:, None]
    latent = index + scales[0] * nodes
    if family == "count":
        given = y * latent - np.exp(latent)
    else:
        given = stats.beta.logpdf(y, scales[1] * special.expit(latent), scales[1] * special.expit(-latent))
    return special.logsumexp(given - nodes**2 / 2, axis=0)


def refit(frame, family, ancillary, is_quasi=False, weights=1.0):
    """Both steps, in the order of `normal_of`. The last value returned is minus the second step's log likelihood."""
    weights = np.broadcast_to(weights, len(frame))
    design, y = frame[["x", "w", "z1", "z2"]].assign(one=1.0).to_numpy(), frame.y.to_numpy()
    stage = np.linalg.solve(design[:, 1:].T * weights @ design[:, 1:], design[:, 1:].T @ (weights * design[:, 0]))

    def loss(point):
        return -weights @ log_likelihood(family, y, design @ point[:5], point[5:], is_quasi)

    found = optimize.minimize(loss, np.append(np.zeros(5), ancillary), method="BFGS", options={"gtol": 1e-4}).x
    return np.r_[found[:4], stage[:3], found[5:]], found, loss


@pytest.mark.parametrize("family", FAMILIES[:4])
def test_the_approximation_has_the_likelihoods_maximum_and_curvature(family):
    frame = survey(family, rows=1200)
    mean, cov = normal_of(build(frame, family, approximate=True)[1])
    expected, point, loss = refit(frame, family, np.zeros(len(mean) - 7))
    sd, steps = np.sqrt(np.diag(cov)), 1e-3 * np.eye(len(point))
    hessian = [
        [loss(point + a + b) - loss(point + a - b) - loss(point - a + b) + loss(point - a - b) for a in steps]
        for b in steps
    ]
    kept, of_outcome = np.r_[:4, 5 : len(point)], np.r_[:4, 7 : len(mean)]
    expected_cov = np.linalg.inv(np.array(hessian) / 4e-6)[np.ix_(kept, kept)]
    tolerance = 0.15 if family == "count" else 1e-3  # a count's latent sd has a prior
    assert np.abs((mean - expected) / sd).max() < tolerance
    assert (
        np.abs((cov[np.ix_(of_outcome, of_outcome)] - expected_cov) / np.outer(sd[of_outcome], sd[of_outcome])).max()
        < tolerance / 5
    )


def test_a_fraction_has_its_likelihoods_maximum_given_its_ancillary_parameters():
    frame = survey("fraction", rows=300)
    mean, cov = normal_of(build(frame, "fraction", approximate=True)[1])
    design = frame[["x", "w", "z1", "z2"]].assign(one=1.0).to_numpy()
    found = optimize.minimize(
        lambda coef: -log_likelihood("fraction", frame.y.to_numpy(), design @ coef, mean[7:], False).sum(), np.zeros(5)
    )
    assert np.abs((mean[:4] - found.x[:4]) / np.sqrt(np.diag(cov)[:4])).max() < 0.01


@pytest.mark.parametrize("family", FAMILIES[:4])
def test_the_sandwich_is_the_jackknife_of_refitting_both_steps(family, monkeypatch):
    monkeypatch.setattr(shrinkage, "_CLUSTERS_PER_DIRECTION", 1e-9)
    frame = survey(family)
    mean, cov = normal_of(build(frame, family, cluster="group", weights="weight")[1])

    def without(group):
        return refit(frame, family, mean[7:], True, frame.weight.to_numpy() * (frame.group != group).to_numpy())[0]

    whole, sd = without(-1), np.sqrt(np.diag(cov))
    changes = np.array([without(group) for group in range(60)]) - whole
    assert np.abs((mean - whole) / sd).max() < 1e-3
    # One Newton step stands for a refit, and an ancillary parameter has no leverage: both matter as 1 / clusters.
    assert np.abs((cov - changes.T @ changes * 59 / 60) / np.outer(sd, sd)).max() < 0.1


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_depends_on_the_order_of_rows_or_columns_or_the_weights_scale(family):
    frame, options = survey(family), {"cluster": ["group", "period"], "weights": "weight"}
    mean, cov = normal_of(build(frame, family, **options)[1])
    other = frame.sample(frac=1, random_state=0).assign(weight=lambda d: 1e4 * d.weight, w=lambda d: 1e3 * d.w + 1e6)
    other_mean, other_cov = normal_of(build(other, family, "y ~ w + [x ~ z2 + z1]", **options)[1])
    back = np.eye(len(mean))[np.r_[0, 1, 3, 2, 4, 6, 5, 7 : len(mean)]]
    back[:, [1, 4]] *= 1e3
    assert back @ other_mean == pytest.approx(mean, abs=1e-5)
    assert back @ other_cov @ back.T == pytest.approx(cov, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES[:4])
def test_a_weight_is_a_row_repeated_within_its_cluster(family):
    frame = survey(family)
    mean, cov = normal_of(build(frame, family, cluster="group", weights="weight")[1])
    other_mean, other_cov = normal_of(build(frame.loc[frame.index.repeat(frame.weight)], family, cluster="group")[1])
    assert other_mean == pytest.approx(mean, abs=1e-4)
    assert np.diag(other_cov) == pytest.approx(np.diag(cov), rel=0.02)  # the floor is one row's worth


@pytest.mark.parametrize(("family", "select_intercept"), [("censored:0:2", False), ("count", False), ("count", True)])
def test_a_draw_at_the_estimates_reports_their_latent_variance_and_keeps_the_mean(family, select_intercept):
    frame = survey(family)
    prior = ivb.Prior(doubtful_instruments=True, select_intercept=select_intercept)
    model = build(frame, family, robust=True, prior=prior)[1]
    point = refit(frame, family, np.zeros(int(family != "count")), is_quasi=True)[1]
    design, y = frame[["x", "w", "z1", "z2"]].assign(one=1.0).to_numpy(), frame.y.to_numpy()
    if family == "count":  # whose mean is exp(index + variance / 2)
        mean = np.exp(design @ point)
        variance = np.log((y * (y - 1) / mean).sum() / mean.sum())
        point[4] -= variance / 2
    else:
        variance = np.exp(2 * point[5])
    stage = np.linalg.lstsq(design[:, [4, 1, 2, 3]], design[:, :1])[0].T
    coef = point[[0, 4, 1, 2, 3]]
    with jax.enable_x64(True):
        state = ivb.State(coef, coef != 0, stage, stage != 0, np.eye(2), np.ones(()), np.ones(2))
        working = standardise(state.with_layers({"family_parameters": None}), model)
        reported = unstandardise(working, model)
        statistics = model.likelihood.data_layers[0].sufficient_statistics
        assert np.abs(statistics.columns.errors(working.parameters.coef)[0, :5]).max() < 1e-3
        assert float(reported.error_cov[0, 0]) == pytest.approx(variance, rel=1e-4)
        assert np.asarray(reported.outcome_coef) == pytest.approx(coef)


@pytest.mark.parametrize("formula", ["y ~ [x + w ~ z1 + z2]", "y ~ x + w + z1 + z2"])
def test_the_second_step_is_the_same_however_many_regressors_are_endogenous(formula, monkeypatch):
    monkeypatch.setattr(shrinkage, "_CLUSTERS_PER_DIRECTION", 1e-9)
    frame = survey("ordered")
    mean, cov = normal_of(build(frame, "ordered", cluster="group")[1])
    other_mean, other_cov = normal_of(build(frame, "ordered", formula, cluster="group")[1])
    kept = [0, 1, 2, 3, -2, -1]
    assert other_mean[kept] == pytest.approx(mean[kept], abs=1e-5)
    assert other_cov[np.ix_(kept, kept)] == pytest.approx(cov[np.ix_(kept, kept)], rel=1e-3, abs=1e-7)


def test_absorbed_effects_and_an_exposure_give_poissons_regression_on_dummies(invent):
    frame = survey("count").assign(years=lambda d: 1.0 + d.weight, y=lambda d: d.y * (d.group != 7))
    options = {"absorb": ["group", "period"], "exposure": "years", "cluster": "group"}
    mean, _ = normal_of(build(frame, "count", **options)[1])
    dummies = np.c_[pd.get_dummies(frame.group), pd.get_dummies(frame.period).iloc[:, 1:]].astype(float)
    design = np.c_[frame[["x", "w", "z1", "z2"]], dummies]
    coef = np.zeros(design.shape[1])
    for _ in range(25):
        fitted = frame.years.to_numpy() * np.exp(design @ coef)
        coef += np.linalg.solve(design.T * fitted @ design, design.T @ (frame.y - fitted))
    assert mean[:4] == pytest.approx(coef[:4], abs=1e-4)

    # Under any draw near the estimates, a forecast gives each level its own total.
    layer = build(frame, "count", **options)[1].likelihood.data_layers[0]
    phi, variance = mean[0] - 0.33, np.exp(2 * layer.ancillary[0])
    draw = {"outcome_coef": [0.33, mean[1] + phi * mean[4]], "first_stage_coef": [mean[4:7]]}
    draw["error_cov"] = [[variance + phi**2, phi], [phi, 1]]
    forecast = invent(FORMULA, frame, families={"y": "count"}, count=20, **options, **draw).predict()["mean"]
    totals = pd.DataFrame({"seen": frame.y, "forecast": forecast}).groupby(frame.group).sum()
    assert totals.forecast.to_numpy() == pytest.approx(totals.seen.to_numpy(), rel=0.01, abs=0.05)


@pytest.mark.parametrize(("periods", "variance"), [(2, 0.25), (3, 0.25), (3, 0.0), (200, 0.25)])
def test_a_counts_latent_variance_allows_for_what_absorbed_effects_take(periods, variance):
    """Without that it is 0 for two periods, and 0.05 for three. The correction is approximate, to about a tenth."""
    rng, unit, found = np.random.default_rng(0), np.arange(6000) // periods, []
    for z, eta, nu, levels in rng.normal(size=(6, 4, len(unit))):
        y = rng.poisson(np.exp(1 + 0.2 * z + 0.4 * eta + 0.5 * levels[unit] + variance**0.5 * nu))
        frame = pd.DataFrame({"y": y, "x": z + eta, "z": z, "unit": unit})
        model = build(frame, "count", "y ~ [x ~ z]", absorb="unit", cluster="unit")[1]
        found.append(np.exp(2 * model.likelihood.data_layers[0].ancillary[0]))
    assert np.mean(found) == pytest.approx(variance, abs=0.025 + 4 * stats.sem(found))


def test_sampling_weights_count_in_average_effects_and_not_in_a_rows_variance(invent):
    frame = survey("probit").assign(weight=lambda d: 100.0 + 900 * (d.w > 0))
    fit = invent(FORMULA, frame, families={"y": "probit"}, weights="weight", robust=True, count=20, **DRAW)
    index = 0.3 * frame.x + 0.4 * frame.w
    assert fit.predict(frame.drop(columns="weight"), kind="causal")["mean"].to_numpy() == pytest.approx(
        special.ndtr(index)
    )
    expected = np.average(0.3 * stats.norm.pdf(index), weights=frame.weight)
    assert fit.average_effects()["mean"].iloc[0] == pytest.approx(expected)
    assert not any("precisions" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("families", "options", "text"),
    [
        ({"x": "tobit"}, {"robust": True}, "Leave 'x' out of families"),
        ({"kind": "multinomial"}, {"cluster": "group", "formula": "kind ~ [x ~ z1]"}, "a probit for each category"),
        ({"y": "probit"}, {"robust": True, "formula": "y + w ~ [x ~ z1]"}, "Fit each outcome on its own"),
        ({"y": "probit"}, {"cluster": "group", "absorb": "period"}, r"as in C\(period\)"),
        ({"y": "probit"}, {"approximate": True, "errors": "t"}, "approximate cannot be combined with t"),
        ({"y": "count"}, {"approximate": True, "absorb": "period"}, "absorb.*Add robust=True"),
        ({"y": "probit"}, {"approximate": True, "weights": "weight"}, "weights alone.*Add robust=True"),
        ({"y": "probit"}, {"approximate": "yes"}, "True or False"),
        ({"y": "probit"}, {"approximate": True, "kernel": "mc3"}, "kernel='mc3' draws"),
        *(
            ({"y": family}, {"robust": True, "formula": "y ~ w + never + [x ~ z1]"}, "'never' separates it")
            for family in ("probit", "tobit", "count")
        ),
        ({"y": "probit"}, {"robust": True, "formula": "y ~ w + tell + [x ~ z1]"}, "combination of.*'tell'.* separates"),
    ],
)
def test_what_the_approximation_does_not_cover_is_refused_with_a_remedy(families, options, text):
    frame = survey("probit").assign(x=lambda d: d.x.clip(0), kind=lambda d: np.array(list("abc"))[d.period % 3])
    frame = frame.assign(
        never=1 * ((frame.y == 0) & (frame.period == 0)), tell=frame.y * (1 + frame.z2**2) - 3 * frame.w
    )
    with pytest.raises(ivb.InputError, match=text):
        build(frame, families, **options)


def test_few_events_are_warned_of():
    def warning(frame, family, formula=FORMULA):
        return "".join(few_events(*build(frame, family, formula, approximate=True)))

    frame = survey("probit")
    assert warning(frame, "probit") == warning(survey("ordered"), "ordered") == warning(survey("count"), "count") == ""
    rare = frame.assign(y=1 * (frame.index % 20 == 0))
    assert "30 events for 5 columns" in warning(rare, "probit") and "30 events" in warning(rare, "count")
    assert "rarest category has 2 rows" in warning(frame.assign(y=frame.y.mask(frame.index < 2, 2)), "ordered")
    frame["few"] = 1 * frame.index.isin([*frame.index[frame.y == 1][:2], *frame.index[frame.y == 0][:40]])
    assert "2 events where 'few' is 1" in warning(frame, "probit", "y ~ few + [x ~ z1]")


def test_a_long_run_is_told_of_the_approximation_if_that_covers_it():
    frame = survey("probit", rows=20_000)

    def advice(draws, **options):
        return "".join(quicker_fit(*build(frame, "probit", **options), Settings(), draws))

    assert "approximate=True" in advice(40_000)
    assert advice(4000) == advice(40_000, approximate=True) == advice(40_000, weights="weight") == ""


def test_diagnostics_advise_only_families_that_the_fit_would_take(invent):
    frame = survey("probit").assign(x=lambda d: d.x.clip(0))

    def advised(draw=DRAW, **options):
        texts = [reading.text for reading in read_families(invent(FORMULA, frame, count=20, **draw, **options))]
        assert len(texts) == 2
        return [text[0] for text in texts if "families=" in text]

    absorbed = DRAW | {"outcome_coef": [0.3, 0.4], "first_stage_coef": [[0, 0.8, 0.4]]}
    assert advised() == ["y", "x"] and advised(cluster="group") == ["y"]
    assert advised(absorbed, cluster="group", absorb="period") == advised(prior="jeffreys", average=False) == []
