"""The likelihoods of estimates, against enumeration and quadrature.

Given one or two nonlinear parameters each model is a Gaussian regression, so the rest integrates in closed form.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import ivbma_jax as ivb
from ivbma_jax.data.reduction import arrange
from ivbma_jax.likelihood.clustering.reduced_form import reduced_form
from ivbma_jax.likelihood.layers import summaries
from ivbma_jax.sampler.acceptance import metropolis_moves

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")]


def integrate(precision, linear, squares):
    """The log integral of exp(-(cᵀ precision c - 2 linearᵀ c + squares) / 2), and the mean and variance of c."""
    covariance = np.linalg.inv(precision)
    mean = (covariance @ linear[..., None])[..., 0]
    twice = (mean * linear).sum(-1) - squares - np.linalg.slogdet(precision / (2 * np.pi))[1]
    return twice / 2, mean, np.diagonal(covariance, axis1=-2, axis2=-1)


def log_normaliser(precision):
    return np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


def check(fit, masks, log_weights, means, variances):
    """Compare with a posterior given by (model, node), whose last axis runs over the rows of the summary."""
    weights = special.softmax(log_weights)[..., None]
    pip, mean = (weights * np.array(masks)[:, None]).sum((0, 1)), (weights * means).sum((0, 1))
    sd = np.sqrt((weights * (variances + (means - mean) ** 2)).sum((0, 1)))
    kurtosis = (weights * (3 * variances**2 + 6 * variances * (means - mean) ** 2 + (means - mean) ** 4)).sum((0, 1))
    found = fit.summary()
    error = 4 / np.sqrt(found["ess"].to_numpy())
    assert ((pip > 0.05) & (pip < 0.95)).sum() >= 2  # or the test would be idle
    assert (abs(found["pip"] - pip) < error * np.sqrt(np.maximum(pip * (1 - pip), 0)) + 1e-3).all()
    assert (abs(found["mean"] - mean) < error * sd).all()
    assert (abs(found["sd"] - sd) < error * np.sqrt(kurtosis - sd**4) / (2 * sd)).all()
    return weights[..., 0].sum(0), error.max()


def spread_out(values, mask):
    whole = np.zeros((len(values), len(mask)))
    whole[:, mask] = values
    return whole


@pytest.mark.parametrize(("exogeneity", "batch"), [(0.0, 1), pytest.param(0.5, 8, marks=pytest.mark.exhaustive)])
def test_clustered_posterior(exogeneity, batch):
    rng, group = np.random.default_rng(3), np.repeat(np.arange(40), 4)
    w, z1, z2, eta, nu = rng.normal(size=(5, 160)) + rng.normal(size=(5, 40))[:, group]
    x = 1 + 0.45 * z1 + 0.2 * z2 + 0.2 * w + eta
    frame = pd.DataFrame(
        {"y": 0.5 * x + 0.2 * w + 0.5 * eta + nu * (0.5 + abs(z1)), "x": x, "w": w, "z1": z1, "z2": z2}
    )
    options = {"cluster": "g", "prior": ivb.Prior(exogeneity=exogeneity), "draws": 6000}
    fit = ivb.fit("y ~ w + [x ~ z1 + z2]", frame.assign(g=group), batch=batch, **options)

    # In the data's units, over (β, intercept, w) and then (intercept, w, z1, z2).
    exogenous = np.column_stack([np.ones(160), w, z1, z2])
    noise = np.linalg.lstsq(exogenous, x)[1][0] / (160 - 4)
    form = reduced_form(fit.data, np.array([[noise]]))
    rows = form.basis @ arrange(fit.data.reduction, fit.data.names, True, False)[0]
    precision, centred = np.block([list(blocks) for blocks in form.precision]), (frame - frame.mean()).assign(one=0.0)
    slab = linalg.block_diag(
        *(
            (centred[terms].T @ centred[terms]) / (centred[name] ** 2).sum()
            for name, terms in (("y", ["x", "one", "w"]), ("x", ["one", "w", "z1", "z2"]))
        )
    )
    slab[4, 5:] = slab[5:, 4] = 0  # the instruments have a variance of their own
    phi, step = np.linspace(-8, 8, 640, retstep=True)
    log_prior = stats.t.logpdf(phi, 3, scale=2 * np.sqrt(form.covariance[0, 0] / noise)) + np.log(step)
    if exogeneity:
        phi, log_prior = np.append(phi, 0), np.append(log_prior, 0)
    variances = np.geomspace(1e-4, 1e5, 31)
    log_prior = np.add.outer(log_prior, np.log(variances) - 1.5 * np.log1p(variances)).ravel()
    is_instrument, at_zero = np.arange(7) >= 5, np.repeat(phi == 0, len(variances))
    slab = slab / np.where(np.outer(is_instrument, is_instrument), np.tile(variances, len(phi))[:, None, None], 1)
    phi = np.repeat(phi, len(variances))
    shear = np.array([np.kron([[1, -value], [0, 1]], np.eye(len(rows))) for value in phi])
    design, response = shear @ linalg.block_diag(rows[:, :3], rows[:, 1:5]), shear @ np.append(rows[:, 5], rows[:, 0])
    weighed, squares = design.swapaxes(1, 2) @ precision, (response @ precision * response).sum(1)

    masks, parts = [], []
    for direct, control, first, second in itertools.product([False, True], repeat=4):
        if (first or second) and direct >= control:
            masks.append(mask := np.array([True, True, direct, True, control, first, second]))
            proper = mask & (np.diag(slab[0]) > 0)
            log_mass, mean, variance = integrate(
                (weighed @ design + slab)[:, mask][..., mask], (weighed @ response[..., None])[:, mask, 0], squares
            )
            log_mass += log_prior + log_normaliser(slab[:, proper][..., proper]) + np.log(1 + first * second)
            parts.append((log_mass, spread_out(mean, mask), spread_out(variance, mask)))
    nodes, error = check(fit, masks, *map(np.array, zip(*parts, strict=True)))
    if exogeneity:
        assert abs(fit.exogeneity() - nodes[at_zero].sum()) < error / 2


@pytest.mark.parametrize(
    ("by_variant", "batch", "overlap"),
    [
        pytest.param(False, 1, 0.0, id="correlated"),
        pytest.param(True, 1, -0.6, id="by-variant-overlap"),
        pytest.param(False, 8, 0.6, id="correlated-overlap-lock-step", marks=pytest.mark.exhaustive),
        pytest.param(True, 8, 0.0, id="by-variant-lock-step", marks=pytest.mark.exhaustive),
    ],
)
def test_summary_posterior(by_variant, batch, overlap, monkeypatch):
    monkeypatch.setattr(summaries, "MANY_VARIANTS", 0)
    frame = pd.DataFrame(
        {"y": [0.11, -0.02, 0.16], "x": [0.3, 0.12, 0.2], "sy": [0.03, 0.04, 0.05], "sx": [0.05, 0.06, 0.03]}
    )
    correlation = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])
    correlation = np.eye(3) if by_variant else correlation
    options = {
        "correlation": None if by_variant else correlation,
        "error_correlation": overlap,
        "prior": ivb.Prior(doubtful_instruments=True, learn_instruments=False),
        "draws": 6000,
    }
    fit = ivb.fit_summary("y ~ x", frame, se={"y": "sy", "x": "sx"}, batch=batch, **options)
    assert ("variant_scan" in metropolis_moves(fit.model)) == by_variant

    # y ~ N(M (β γ + α), τ Sy R Sy) and x ~ N(M γ, Sx R Sx), where M takes joint effects to marginal ones.
    y, x, sy, sx = frame.to_numpy().T
    marginal = correlation * np.outer(sy, 1 / sy)
    outcome, exposure = (np.linalg.inv(correlation * np.outer(se, se)) for se in (sy, sx))
    columns = np.column_stack([x, marginal])
    gram = columns.T @ outcome @ columns
    slab = linalg.block_diag(gram / (100 + y @ outcome @ y), 3 * gram[1:, 1:] / (x @ outcome @ x))

    # Nodes for β, and for 1 / τ, which is 1 or else uniform.
    stretch, (roots, masses) = np.linspace(-6, 6, 301), np.polynomial.legendre.leggauss(16)
    beta, inverse = (part.ravel() for part in np.meshgrid(0.3 + 0.3 * np.sinh(stretch), np.append((roots + 1) / 2, 1)))
    log_prior = np.log(np.outer(np.append(masses / 2, 1), np.cosh(stretch))).ravel() + 1.5 * np.log(inverse)
    tiled = np.broadcast_to(marginal, (len(beta), 3, 3))
    design, stage = np.concatenate([tiled, beta[:, None, None] * tiled], 2), np.hstack([0 * marginal, marginal])
    # Where the samples overlap, y is taken given the error in x, which leaves 1 - ρ² of its variance for τ to widen.
    design, y = design - (overlap * sy / sx)[:, None] * stage, y - overlap * sy / sx * x
    outcome = outcome / (1 - overlap**2)
    weighed = inverse[:, None, None] * design.swapaxes(1, 2) @ outcome
    precision = weighed @ design + stage.T @ exposure @ stage + slab[1:, 1:]
    linear = weighed @ y + stage.T @ exposure @ x - beta[:, None] * slab[0, 1:]
    squares = inverse * (y @ outcome @ y) + slab[0, 0] * beta**2

    masks, parts = [], []
    for flags in map(np.array, itertools.product([False, True], repeat=6)):
        if (flags[3:] & ~flags[:3]).any():
            masks.append(mask := np.append(True, flags))
            log_mass, mean, variance = integrate(precision[:, flags][..., flags], linear[:, flags], squares)
            log_mass += log_prior + log_normaliser(slab[np.ix_(mask, mask)])
            parts.append((log_mass, spread_out(np.c_[beta, mean], mask), spread_out(np.c_[0 * beta, variance], mask)))
    nodes, error = check(fit, masks, *map(np.array, zip(*parts, strict=True)))
    assert abs((1 / fit.draws["overdispersion"]).mean() - nodes @ inverse) < error / 2


def test_going_variant_by_variant_gives_what_the_sweep_tables_do(monkeypatch):
    """With all that the exact case lacks: exposures to select from, and the learnt scales, share and correlation.

    The direct effects' prior is learnt too, but for one variant's.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.04, (8, 2)) * (rng.uniform(size=(8, 2)) < 0.7) + rng.normal(0, 0.008, (8, 2))
    y = 0.3 * x[:, 0] + 0.05 * (np.arange(8) == 3) + rng.normal(0, 0.011, 8)
    frame = pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "sy": 0.011, "sx": 0.008})
    prior = ivb.Prior(doubtful_instruments=True, select_endogenous=True, variable_inclusion={"Z1": {"y": 0.7}})
    options = {"se": {"y": "sy", "a": "sx", "b": "sx"}, "prior": prior, "draws": 6000}
    monkeypatch.setattr("ivbma_jax.prior.models.inclusion._LEAST_SPARE_DOUBTFUL", 1)

    def figures(many):
        monkeypatch.setattr(summaries, "MANY_VARIANTS", many)
        fit = ivb.fit_summary("y ~ a + b", frame, batch=8 if many == 0 else 1, **options)
        assert ("variant_scan" in metropolis_moves(fit.model)) == (many == 0)
        names = [f"{side}_{kind}" for side in ("outcome", "first_stage") for kind in ("included", "probability")]
        draws = [fit.draws[name] for name in names] + [
            np.tanh(fit.draws["outcome_coef"]),
            fit.draws["first_stage_coef"],
        ]
        draws += [np.log(fit.draws[name]) for name in ("overdispersion", "instrument_scale", "direct_effect_scale")]
        draws += [np.tanh(mean := fit.draws["direct_effect_mean"]), mean == 0]
        return ivb.mixing(np.concatenate([each.reshape(8, 6000, -1).astype(float) for each in draws], axis=2))

    ours, theirs = figures(0), figures(8)
    assert (abs(ours.mean - theirs.mean) <= 4.5 * np.hypot(ours.mcse, theirs.mcse) + 1e-4).all()


@pytest.mark.parametrize("overlap", [None, pytest.param(0.6 * np.eye(4) + 0.4, marks=pytest.mark.exhaustive)])
def test_correlated_exposures_give_what_the_sweep_tables_do_and_mix_better(overlap, monkeypatch):
    """The tables condition on the associations' common parts, which going variant by variant integrates out."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.04, (12, 1)) * [1, -1, 2] + rng.normal(0, 0.01, (12, 3))
    x *= rng.uniform(size=x.shape) < 0.8
    frame = pd.DataFrame(x + rng.normal(0, 0.008, x.shape), columns=list("abc"))
    frame = frame.assign(y=0.3 * x[:, 0] + rng.normal(0, 0.011, 12), sy=0.011, sx=0.008)
    options = {"se": {"y": "sy"} | dict.fromkeys("abc", "sx"), "error_correlation": overlap, "draws": 6000}

    def figures(many):
        monkeypatch.setattr(summaries, "MANY_VARIANTS", many)
        fit = ivb.fit_summary("y ~ a + b + c", frame, **options)
        assert {"instrument_scale", "variant_scan" if many == 0 else "jump"} <= set(metropolis_moves(fit.model))
        coef = fit.draws["first_stage_coef"]
        draws = {name: fit.draws[f"first_stage_{name}"].astype(float) for name in ("included", "probability")}
        draws |= {"coef": coef, "squares": coef**2, "effects": np.tanh(fit.draws["outcome_coef"])}
        return ivb.mixing(draws | {"scale": np.log(fit.draws["instrument_scale"])})

    ours, theirs = figures(0), figures(12)
    for name, mean in ours.mean.items():
        error = np.nan_to_num(np.hypot(ours.mcse[name], theirs.mcse[name]))
        assert (abs(mean - theirs.mean[name]) <= 4.5 * error + 1e-4 * abs(mean).max()).all(), name
    assert np.nanmin(ours.ess["included"]) > np.nanmin(theirs.ess["included"])
