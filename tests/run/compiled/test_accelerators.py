"""What can be shown about accelerators without one: their loop and defaults run on the CPU, and batches fit in them.

scripts/gpu_cost.py puts the same programs through the GPU compiler.
"""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.run import many_chains
from ivbma_jax.run.chains import chains
from ivbma_jax.run.compiled import devices

MEGABYTE = 2**20


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU stands in for one."""
    monkeypatch.setattr(devices, "is_cpu", lambda device: False)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"kernel": "mc3", "prior": "paper"}], ids=["scan", "mc3"])
def test_what_fit_would_run_exports_with_no_call_to_the_host(formula, frame, options, monkeypatch):
    def stop(program, _):
        raise LookupError(program)

    monkeypatch.setattr(chains, "executable", stop)
    with pytest.raises(LookupError) as reached:
        ivb.fit(formula, frame, **options)
    (program,) = reached.value.args
    assert program.placement.width == 1024
    with jax.enable_x64(True):
        text = jax.export.export(program.jit(program.run), platforms=["cuda", "tpu"])(*program.leaves).mlir_module()
    calls = re.findall(r"custom_call @([\w.]+)|stablehlo\.(?:send|recv|infeed|outfeed)\b", text)
    assert "stablehlo.while" in text
    assert set(calls) <= {"cu_threefry2x32_ffi", "Sharding"}


def test_the_cost_script_tells_a_loop_that_waits_from_one_that_does_not():
    count = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "gpu_cost.py"))["count"]

    def cost(function):
        return count(jax.jit(function).lower(np.ones(10_000), 3).compile().as_text())

    def trips(number, x):
        return jax.lax.fori_loop(0, number, lambda _, x: jax.numpy.sort(jax.numpy.sin(x)), x)

    few, many = cost(lambda x, _: trips(5, x)), cost(lambda x, _: trips(50, x))
    assert (few.waits, many.waits) == (0, 0)
    assert many.launches >= few.launches + 2 * 45
    assert cost(lambda x, n: jax.lax.fori_loop(0, 7, lambda _, x: trips(n, x), x)).waits == 7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")
@pytest.mark.exhaustive
def test_an_accelerator_warms_up_many_chains_until_they_mix(formula, rows, sampled, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(devices, "is_cpu", lambda device: False)
        fit = ivb.fit(formula, rows, chains=128, draws=48)
        assert fit.convergence.converged and fit.convergence.nested
        assert fit.settings.warmup in (64, 128, 256)
        ours, theirs = fit.mixing("included"), sampled.mixing("included")
        assert (abs(ours.mean - theirs.mean) <= 4.5 * np.hypot(ours.mcse, theirs.mcse)).all()

        stated = ivb.fit(formula, rows, chains=128, warmup=fit.settings.warmup, draws=5, thin=3).extend(4)
        for name, draws in stated.draws.items():  # in chunks that end at other iterations, some of them part full
            np.testing.assert_array_equal(draws, fit.draws[name][:, 2:27:3], err_msg=name)

        cold = ivb.fit(formula, rows, chains=128, warmup=0, draws=8)
        assert "Raise warmup" in str(cold.convergence)

    # A batch on a CPU follows the same schedule, in a loop of traced length. The last one is part full.
    batched = ivb.fit(formula, rows, chains=130, warmup=0, draws=8, batch=4)
    np.testing.assert_allclose(batched.draws["outcome_coef"][:128], cold.draws["outcome_coef"], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "lengths", "megabytes", "expected"),
    [
        ({}, {}, 16_000, (1024, 32, True)),
        ({"warmup": 50}, {}, 16_000, (1024, 32, False)),
        ({"chains": 256}, {}, 16_000, (256, 96, True)),
        ({"chains": 8}, {}, 16_000, (8, 4000, False)),  # too few to share starts
        ({}, {"draws": 4000}, 16_000, (8, 4000, False)),
        ({}, {"draws": 100}, 16_000, (256, 100, True)),
        ({}, {}, 0, (8, 4000, False)),
    ],
)
def test_an_accelerators_defaults_yield_to_what_is_stated(
    formula, frame, options, lengths, megabytes, expected, monkeypatch
):
    pretend(monkeypatch, "gpu", 1, {"bytes_limit": megabytes * MEGABYTE})
    settings, length = many_chains.plan(from_formula(formula, frame), options, lengths)
    assert (settings.chains, length.draws, length.adapts_warmup) == expected


def test_warm_up_goes_on_while_starts_show_or_all_chains_drift():
    before, now = np.random.default_rng(0).normal(size=(2, 1024, 8, 20))
    assert many_chains.have_mixed(before, now, 16)
    assert many_chains.have_mixed(*(np.repeat(window[:128, :1], 8, axis=1) for window in (before, now)), 16)
    assert not many_chains.have_mixed(before + 0.3, now, 16)
    remembered = 0.5 * (np.arange(1024) % 2)[:, None, None]
    assert not many_chains.have_mixed(before + remembered, now + remembered, 16)


def pretend(monkeypatch, platform, count, statistics):
    found = [SimpleNamespace(platform=platform, memory_stats=lambda: statistics) for _ in range(count)]
    monkeypatch.setattr(jax, "devices", lambda: found)
    monkeypatch.setattr(jax, "local_devices", lambda: found)


@pytest.mark.parametrize(
    ("count", "megabytes", "chains", "width"),
    [
        (1, 16_000, 1000, 1000),  # all at once
        (1, 600, 1000, 250),  # 300 fit in half the memory, so four even batches
        (4, 16_000, 1001, 251),
        (4, 200, 1001, 84),
        (4, 16_000, 3, 1),
        (1, 1, 10, 1),  # never none
    ],
)
def test_an_accelerator_gets_the_widest_batch_that_fits(monkeypatch, count, megabytes, chains, width):
    pretend(monkeypatch, "gpu", count, {"bytes_limit": megabytes * MEGABYTE})
    placement = devices.Placement.choose(chains, MEGABYTE)
    assert (placement.width, placement.batch, placement.threads) == (width, count * width, 1)


def test_an_accelerator_that_does_not_report_its_memory_is_taken_to_have_4_gb(monkeypatch):
    pretend(monkeypatch, "tpu", 1, None)
    assert devices.Placement.choose(4096, MEGABYTE).width == 2048


def test_a_stated_batch_is_kept(monkeypatch):
    pretend(monkeypatch, "gpu", 2, {"bytes_limit": MEGABYTE})
    assert devices.Placement.choose(1000, MEGABYTE, 64).batch == 128


def test_a_cpu_runs_one_chain_on_each_core(monkeypatch):
    pretend(monkeypatch, "cpu", 1, None)
    placement = devices.Placement.choose(1000, MEGABYTE)
    assert (placement.width, placement.threads) == (1, devices.cores())


def test_a_cpu_that_must_dispatch_small_operations_batches_each_cores_share(monkeypatch):
    pretend(monkeypatch, "cpu", 1, None)
    monkeypatch.setattr(devices, "cores", lambda: 2)
    placement = devices.Placement.choose(8, MEGABYTE, dispatch_bound=True)
    assert (placement.width, placement.threads, placement.lock_step) == (4, 2, True)
