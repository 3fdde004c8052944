"""Both kernels against posteriors computed by enumeration and importance sampling, without MCMC."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb

EXACT = Path(__file__).parent / "exact"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one_endogenous", {}),
        ("one_endogenous", {"dtype": "float32"}),
        ("two_endogenous", {}),
        ("useless_instrument", {}),
        ("useless_instrument", {"kernel": "mc3", "thin": 5}),
    ],
)
def test_posterior_matches_enumeration(name, options):
    facts, data = json.loads((EXACT / f"{name}.json").read_text()), pd.read_csv(EXACT / f"{name}.csv")
    fit = ivb.fit(facts["formula"], data, prior="paper", draws=10_000, **options)
    exact = pd.DataFrame(facts["posterior"]).set_index(["equation", "variable"])
    found = fit.summary().loc[exact.index]

    # Both sides have Monte Carlo error. A spike and slab has a kurtosis of about 3 / pip.
    error = 4 * np.sqrt(1 / found["ess"] + 1 / facts["importance_ess"])
    assert (abs(found["pip"] - exact["pip"]) < error * np.sqrt(exact["pip"] * (1 - exact["pip"])) + 1e-4).all()
    assert (abs(found["mean"] - exact["mean"]) < error * exact["sd"]).all()
    assert (abs(found["sd"] - exact["sd"]) < error * exact["sd"] / np.sqrt(exact["pip"])).all()
    covariance = fit.pooled("error_cov")
    assert (abs(covariance.mean(0) - facts["error_cov"]) < error.max() * covariance.std(0)).all()
