import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run.settings import Settings


@pytest.fixture(scope="session")
def rows(make_frame):
    return make_frame(rows=60)


@pytest.fixture(scope="session")
def sampled(formula, rows):
    return ivb.fit(formula, rows, chains=4, draws=1000)


@pytest.fixture(scope="session")
def invent():
    """Make a fit from chosen draws, so that what is computed from them is known and nothing is compiled.

    Each value is shared by all draws or, with one more axis, is repeated along them.
    """
    ranks = {"outcome_coef": 1, "first_stage_coef": 2, "error_cov": 2, "error_df": 0}
    ranks |= {"mixture_weights": 1, "mixture_means": 2, "mixture_covs": 3}

    def make(formula, frame, *, count=1000, absorb=(), weights=None, **given):
        draws = {"flips": np.zeros((2, count), np.int32)}
        for name in ranks.keys() & given:
            values = np.array(given.pop(name), float)
            draws[name] = np.resize(values, (2, count, *values.shape[values.ndim - ranks[name] :]))
        for side in ("outcome", "first_stage"):
            draws[f"{side}_included"] = draws[f"{side}_coef"] != 0
            draws[f"{side}_probability"] = draws[f"{side}_included"].astype(np.float32)
        data = from_formula(formula, frame, absorb=absorb, weights=weights)
        settings = Settings.parse(chains=2, **given)
        prior = {name: values for name, values in draws.items() if name.endswith(("included", "probability"))}
        return ivb.Fit(data, settings, settings.model(data), draws, (0, {}), prior)

    return make
