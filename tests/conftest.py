import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=(0, 1), help="of the slow tests, run only the even or the odd ones")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("--half")) is not None:
        others = [item for item in items if item.get_closest_marker("slow")][1 - half :: 2]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if item not in others]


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
