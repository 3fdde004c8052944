"""Most tests compile for far longer than they run, so they and their subprocesses ask XLA for its quickest compilation.

A test marked `optimised` compiles its samplers as a user's process does. That is for runs that are long or wide, and to
test the optimised code itself.
"""

import os

import jax
import pytest
from jax.stages import Lowered

from ivbma_jax.run.compiled.program import executable

# Each option's quickest value, and XLA's default.
OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
    "xla_disable_hlo_passes": ("while-loop-invariant-code-motion,simplify-while-loops", ""),
}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

QUICK_FLAGS = "".join(f" --{name}={quick}".lower() for name, (quick, _) in OPTIONS.items())
OTHER_FLAGS = os.environ.get("XLA_FLAGS", "").replace(QUICK_FLAGS, "")  # a worker inherits both kinds


def pytest_configure():
    os.environ["XLA_FLAGS"] = OTHER_FLAGS + QUICK_FLAGS
    jax.devices()  # XLA reads its flags now, before any test changes them


@pytest.fixture(autouse=True)
def optimised_if_marked(request, monkeypatch):
    if not request.node.get_closest_marker("optimised"):
        yield
        return
    defaults, compile = {name: default for name, (_, default) in OPTIONS.items()}, Lowered.compile
    monkeypatch.setattr(Lowered, "compile", lambda lowered, options=None: compile(lowered, defaults | (options or {})))
    monkeypatch.setenv("XLA_FLAGS", OTHER_FLAGS)
    executable.cache_clear()
    yield
    executable.cache_clear()
