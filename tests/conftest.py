import gc
import importlib
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.options import FormulaOptions, split
from ivbma_jax.run.compiled.program import executable
from ivbma_jax.run.settings import Settings

os.environ.setdefault("IVBMA_CACHE", "off")  # leave the user's alone
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked exhaustive")


def pytest_configure(config):
    """ArviZ 0.23 writes a file on the day's first import, and fails if two workers do that at once."""
    if config.getoption("numprocesses", None):
        importlib.import_module("arviz")


def pytest_collection_finish():
    """Tracing makes many small objects, and each full collection of garbage would go through every library's too."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]


@pytest.fixture(autouse=True)
def room_for_compiled_code(request):
    """Linux allows a process 65,530 memory mappings, and each kernel of a lock-step program keeps a few."""
    mappings = Path("/proc/self/maps")
    if request.node.get_closest_marker("slow") and mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        executable.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def formula():
    """One shape for most tests of `fit`, so that they share a compilation."""
    return "y ~ w1 + w2 + [x ~ z1 + z2]"


@pytest.fixture(scope="session")
def make_frame():
    def make(rows=200, seed=0):
        rng = np.random.default_rng(seed)
        z1, z2, w1, w2, eta, nu = rng.normal(size=(6, rows))
        x = 1 + 0.8 * z1 + 0.15 * z2 + 0.5 * w1 + eta
        y = 2 + 0.5 * x + w1 + 0.6 * eta + 0.8 * nu
        return pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2, "w1": w1, "w2": w2})

    return make


@pytest.fixture
def frame(make_frame):
    return make_frame()


@pytest.fixture(scope="session")
def rows(make_frame):
    return make_frame(rows=60)


@pytest.fixture(scope="session")
def sampled(formula, rows):
    return ivb.fit(formula, rows, chains=4, draws=1000)


@pytest.fixture(scope="session")
def invent():
    """Make a fit from chosen draws, so that what is computed from them is known and nothing is compiled.

    Each value is shared by all draws or, with one more axis, is repeated along them. A jitter in the last digits
    keeps the verdict from calling it frozen.
    """
    ranks = {"outcome_coef": 1, "first_stage_coef": 2, "error_cov": 2, "error_df": 0}
    ranks |= {"mixture_weights": 1, "mixture_means": 2, "mixture_covs": 3}
    ranks |= {"cut_points": 1, "cut_points_1": 1, "fraction_precision": 1}

    def make(formula, frame, *, count=1000, **given):
        reading, given = split(given, FormulaOptions)
        data = from_formula(formula, frame, families=given.get("families"), **reading)
        random = np.random.default_rng(0)
        own = ranks | {"outcome_coef": data.y.ndim}
        draws = {"flips": np.zeros((2, count), np.int32)}
        for name in sorted(ranks.keys() & given):
            values = np.array(given.pop(name), float)
            draws[name] = np.resize(values, (2, count, *values.shape[values.ndim - own[name] :]))
            if name != "error_df":
                draws[name] *= 1 + 1e-11 * random.normal(size=(2, count, *[1] * own[name]))
            if name == "error_cov":
                draws[name] += 1e-11 * random.normal(size=(2, count, 1, 1))
        for side in ("outcome", "first_stage"):
            draws[f"{side}_included"] = draws[f"{side}_coef"] != 0
            draws[f"{side}_probability"] = draws[f"{side}_included"].astype(np.float32)
        settings = Settings.parse(chains=2, **given)
        prior = {name: values for name, values in draws.items() if name.endswith(("included", "probability"))}
        return ivb.Fit(data, settings, settings.model(data), draws, (0, {}), prior)

    return make
