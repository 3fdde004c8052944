"""Several devices, and several processes, give the result of one. Five chains divide among neither."""

import os
import pickle
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb

SCRIPT = Path(__file__).resolve().parents[3] / "scripts" / "distributed.py"
FORMULA = "y ~ w1 + w2 + [x ~ z1 + z2]"
FIT = {"chains": 5, "warmup": 10, "draws": 150, "seed": 3}
STUDY = {"replicates": 5, "design": "endogenous", "kernel": "mc3", "warmup": 10, "draws": 150, "seed": 3}
DEADLINE_SECONDS = 600  # so that a deadlock fails

ON_FOUR_DEVICES = f"""
import pickle, jax, ivbma_jax as ivb
assert jax.device_count() == 4
fit = ivb.fit({FORMULA!r}, ivb.read_table("data.csv"), **{FIT})
with open("results.pickle", "wb") as file:
    pickle.dump((fit.draws, ivb.simulation_study(**{STUDY}).replicates), file)
"""
# CPU processes exchange arrays through Gloo, which would listen wherever the machine's name resolves.
ON_LOOPBACK = f"""
import functools, runpy
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
runpy.run_path({str(SCRIPT)!r}, run_name="__main__")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharding")
    w1, w2, z1, z2, eta, nu = np.random.default_rng(0).normal(size=(6, 500))
    x = z1 + 0.1 * w1 + eta
    columns = {"y": x + 0.1 * w2 + 0.5 * eta + nu, "x": x, "w1": w1, "w2": w2, "z1": z1, "z2": z2}
    pd.DataFrame(columns).to_csv(folder / "data.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    with warnings.catch_warnings(action="ignore", category=ivb.ConvergenceWarning):
        return ivb.fit(FORMULA, ivb.read_table(folder / "data.csv"), **FIT)


@pytest.fixture(scope="module")
def study():
    with warnings.catch_warnings(action="ignore", category=ivb.ConvergenceWarning):
        return ivb.simulation_study(**STUDY)


def run_together(commands, folder, devices):
    """Run Python once for each list of arguments, all at the same time, and return what each printed."""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    logs, processes = [folder / f"{index}.log" for index in range(len(commands))], []
    try:
        for command, log in zip(commands, logs, strict=True):
            with log.open("w") as file:
                processes.append(
                    subprocess.Popen([sys.executable, *command], cwd=folder, env=environment, stdout=file, stderr=file)
                )
        for process, log in zip(processes, logs, strict=True):
            assert process.wait(DEADLINE_SECONDS) == 0, log.read_text()
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [log.read_text() for log in logs]


def run_on_two_processes(folder, command, options):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        cluster = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
    flags = [f"--{name}={value}" for name, value in options.items()]
    commands = [
        ["-c", ON_LOOPBACK, *cluster, f"--process={index}", f"--out={command[0]}{index}", *command, *flags]
        for index in range(2)
    ]
    assert "2 processes, 2 devices" in run_together(commands, folder, devices=1)[0]
    assert not (folder / f"{command[0]}1").exists()
    return folder / f"{command[0]}0"


def assert_same_draws(actual, expected):
    assert actual.keys() == expected.keys()
    for name, draws in expected.items():
        tolerance = 1e-5 if draws.dtype == np.float32 else 1e-8
        np.testing.assert_allclose(actual[name], draws, atol=tolerance, err_msg=name)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_four_devices_give_the_single_device_result(folder, fit, study):
    run_together([["-c", ON_FOUR_DEVICES]], folder, devices=4)
    draws, replicates = pickle.loads((folder / "results.pickle").read_bytes())
    assert_same_draws(draws, fit.draws)
    pd.testing.assert_frame_equal(replicates, study.replicates)


@pytest.mark.slow
def test_two_processes_give_the_single_device_fit(folder, fit):
    out = run_on_two_processes(folder, ["fit", "data.csv", FORMULA], FIT)
    with warnings.catch_warnings(action="ignore", category=ivb.ConvergenceWarning):
        assert_same_draws(ivb.load(out / "fit.nc").draws, fit.draws)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_give_the_single_device_study(folder, study):
    out = run_on_two_processes(folder, ["study"], STUDY)
    summary = pd.read_csv(out / "summary.csv", index_col=["equation", "variable"])
    np.testing.assert_allclose(summary, study.summary(), atol=1e-6)
