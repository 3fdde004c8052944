from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import ivbma_jax as ivb
from ivbma_jax.analysis.classical.two_stage_bma import PARTICLES, two_stage_bma
from ivbma_jax.data.formula import from_formula
from ivbma_jax.equations.layout import Layout
from ivbma_jax.run.posterior import terms


def regressions(columns, observed, response, always):
    """Each full-rank model's BIC weight, and its inclusions, coefficients and second moments."""
    rows, free, found = len(response), [name for name in columns if name not in always], []
    for names in (always + list(extra) for size in range(len(free) + 1) for extra in combinations(free, size)):
        design = np.column_stack([columns[name] for name in names])
        coef, _, rank, _ = np.linalg.lstsq(design, response, rcond=1e-8)
        if rank == len(names):
            errors = response - np.column_stack([observed[name] for name in names]) @ coef
            variance = errors @ errors / (rows - rank) * np.diag(np.linalg.inv(design.T @ design))
            figures = np.zeros((3, len(columns)))
            figures[:, [list(columns).index(name) for name in names]] = np.ones(rank), coef, variance + coef**2
            bic = rows * np.log(((response - design @ coef) ** 2).sum()) + rank * np.log(rows)
            found.append((bic, figures, design @ coef))
    weights = softmax([-bic / 2 for bic, *_ in found]) if found else []
    return [(weight, *rest) for weight, (_, *rest) in zip(weights, found, strict=True)]


def enumerated(d, layout, selected):
    observed, endogenous = {name: d[name].to_numpy() for name in d}, list(layout.names.endogenous)
    exogenous = {name: observed[name] for name in layout.first_stage_terms}
    stages = [regressions(exogenous, observed, observed[name], ["Intercept"]) for name in endogenous]
    total, mass = 0, 0
    for choice in product(*stages):
        if (weight := np.prod([stage[0] for stage in choice])) > 1e-6:
            fitted = observed | dict(zip(endogenous, [stage[2] for stage in choice], strict=True))
            columns = {name: fitted[name] for name in layout.outcome_terms}
            for share, figures, _ in regressions(
                columns, observed, observed["y"], ["Intercept"] + endogenous * (not selected)
            ):
                total = total + weight * share * np.hstack([figures, *(stage[1] for stage in choice)])
                mass += weight * share
    pip, mean, square = total / mass
    return pip, mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(
    ("formula", "selected", "rows"),
    [
        ("y ~ w1 + w2 + [a ~ z1 + z2]", False, 60),
        ("y ~ w1 + w2 + [a + b ~ z1 + z2]", True, 60),
        ("y ~ w1 + [a ~ z1 + z2 + twin]", False, 3000),
    ],
)
def test_the_averages_match_enumeration(formula, selected, rows):
    rng = np.random.default_rng(0)
    z1, z2, w1, w2, u, v, e, blur = rng.normal(size=(8, rows))
    a, b = 2 + 0.7 * z1 + 0.25 * z2 + 0.4 * w1 + u, z2 + 0.3 * w2 + v
    d = pd.DataFrame({"a": a, "b": b, "z1": z1, "z2": z2, "w1": w1 + 3, "w2": 10 * w2, "twin": z1 + 0.02 * blur})
    d = d.assign(y=1 + 0.5 * a + 0.3 * w1 + 0.3 * w2 + 0.5 * u + e, Intercept=1.0)
    data = from_formula(formula, d)
    layout = Layout(data.names, True)
    ours = two_stage_bma(data, layout, ivb.Prior(select_endogenous=selected))
    pip, mean, sd = enumerated(d, layout, selected)
    assert len(pip) == len(terms(layout))
    assert (np.abs(ours.pip - pip) < 4 * np.sqrt((pip * (1 - pip)).clip(1 / PARTICLES) / PARTICLES)).all()
    assert (np.abs(ours.mean - mean) < 4 * sd / np.sqrt(PARTICLES)).all()
    common = pip > 0.2  # whose sd rests on at least 800 particles
    np.testing.assert_allclose(ours.sd[common], sd[common], rtol=4 / np.sqrt(0.2 * PARTICLES))


def test_it_joins_the_diagnostics_on_request(sampled):
    assert "2sbma" not in sampled.diagnostics().comparison
    found = sampled.diagnostics(two_stage_bma=True).comparison
    assert found.loc["x", "2sbma"] == sampled.two_stage_bma().loc[("y", "x"), "mean"]


def test_too_few_rows_are_refused(formula, rows):
    data = from_formula(formula, rows.head(7))
    with pytest.raises(ivb.InputError, match="more rows than columns"):
        two_stage_bma(data, Layout(data.names, True), ivb.Prior())
