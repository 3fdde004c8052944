from collections import Counter
from itertools import compress

import numpy as np
import pytest

import ivbma_jax as ivb


def test_top_models_count_the_draws(sampled):
    names = sampled.layout.first_stage_terms
    counts = Counter(tuple(compress(names, mask)) for mask in sampled.pooled("first_stage_included")[:, 0])
    top = sampled.top_models(equation="x", most=3)
    expected = {model: count / 4000 for model, count in counts.most_common(3)}
    assert dict(zip(top["variables"], top["probability"], strict=True)) == pytest.approx(expected)
    with pytest.raises(ivb.InputError, match="no equation 'q'"):
        sampled.top_models(equation="q")


def test_model_size_has_the_enumerated_prior(sampled):
    # A control is in neither equation, the outcome's or both. One instrument is as likely as two.
    sizes = sampled.model_size()
    np.testing.assert_allclose(sizes["prior_mean"], [2 + 2 * 2 / 3, 1 + 2 / 3 + 3 / 2], atol=4 * 0.82 / 1000**0.5)
    assert sizes.loc["y", "mean"] == pytest.approx(sampled.pooled("outcome_included").sum(1).mean())


def test_jointness_and_the_median_model(invent, rows):
    stages = [[[1, 0, *pattern]] for pattern in [(1, 0, 0)] * 4 + [(0, 1, 0)] * 3 + [(0, 0, 1)] * 2 + [(0, 1, 1)]]
    given = {"outcome_coef": [1, 1, 0], "first_stage_coef": stages, "error_cov": np.eye(2)}
    fit = invent("y ~ w1 + [x ~ z1 + z2 + w2]", rows, **given)
    pair = fit.jointness(equation="x").loc["z2", "w2"]
    np.testing.assert_allclose(pair, [0.1, 1 / 6, np.log(1 * 4 / (3 * 2))], atol=0.002)
    assert fit.jointness().empty
    with pytest.warns(ivb.DataWarning, match="not identified"):
        assert fit.median_model() == {"y": ("x", "Intercept"), "x": ("Intercept",)}
