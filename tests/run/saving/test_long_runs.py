"""Saving, extending, checkpoints and interruptions."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ivbma_jax as ivb
from ivbma_jax.run import sampling
from ivbma_jax.run.saving import storage

pytestmark = pytest.mark.versions

SAMPLES = Path(__file__).parents[2] / "fitting" / "saved"
OPTIONS = {"draws": 600, "chains": 4, "seed": 3}


@pytest.fixture(scope="module")
def fit(formula, make_frame):
    return ivb.fit(formula, make_frame(), **OPTIONS)


def assert_same_draws(a, b):
    assert a.draws.keys() == b.draws.keys()
    for name in a.draws:
        np.testing.assert_array_equal(a.draws[name], b.draws[name], strict=True)


def test_a_saved_fit_opens_here_and_in_arviz_and_goes_on_as_if_never_stopped(fit, formula, frame, tmp_path):
    import arviz as az

    fit.save(tmp_path / "fit.nc")
    loaded = ivb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "fit.nc").posterior["error_cov"], fit.draws["error_cov"])
    assert_same_draws(loaded.extend(1500), ivb.fit(formula, frame, **OPTIONS | {"draws": 2100}))
    assert loaded.shape == (4, 600)


@pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning")
def test_format_1_still_opens_whole():
    """Never regenerate this sample: it stands for users' files."""
    loaded = ivb.load(SAMPLES / "format1.nc")
    expected = pd.read_csv(SAMPLES / "format1.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(loaded.summary()[expected.columns], expected)
    assert loaded.settings.prior.slab_scale == 2
    assert loaded.data.formula == "y ~ w1 + center(w2) + [x ~ z1 + z2]"
    longer = loaded.extend(10)
    np.testing.assert_array_equal(longer.draws["outcome_coef"][:, :-10], loaded.draws["outcome_coef"])


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fill_disk(self, path, **_):
        Path(path).write_bytes(b"half")
        raise OSError(28, "full")

    (path := tmp_path / "fit.nc").write_bytes(b"precious")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_disk)
    with pytest.raises(ivb.InputError, match="No space left"):
        fit.save(path)
    assert path.read_bytes() == b"precious"
    assert list(tmp_path.iterdir()) == [path]


def test_a_tilde_is_the_home_folder(fit, formula, frame, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    fit.save("~/fit.nc")
    assert_same_draws(ivb.fit(formula, frame, checkpoint="~/run.nc", **OPTIONS), ivb.load("~/fit.nc"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "run.nc"]


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_holds_is_tried_again(fit, tmp_path, monkeypatch, refusals):
    def replace(source, target, left=[refusals], real=os.replace):  # noqa: B006
        left[0] -= 1
        if left[0] >= 0:
            raise PermissionError(13, "in use")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    with pytest.raises(ivb.InputError, match="Permission") if refusals > 2 else contextlib.nullcontext():
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"] * (refusals == 2)


def flip_a_draw(content, fit):
    place = content.index(fit.draws["outcome_coef"][0, 0].tobytes())
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize("damage", [lambda content, _: content[: len(content) // 2], lambda *_: b"y,x\n", flip_a_draw])
def test_a_damaged_checkpoint_is_refused_and_left_alone(fit, formula, frame, tmp_path, damage):
    fit.save(path := tmp_path / "fit.nc")
    path.write_bytes(content := damage(path.read_bytes(), fit))
    with pytest.raises(ivb.InputError, match="damaged"):
        ivb.fit(formula, frame, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == content


def test_a_checkpoint_of_another_fit_is_refused_and_left_alone(fit, formula, frame, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    content = path.read_bytes()
    with pytest.raises(ivb.InputError, match="other data"):
        ivb.fit(formula, frame.assign(y=frame.y + 1e-9), checkpoint=path, **OPTIONS)
    with pytest.raises(ivb.InputError, match="other prior and seed"):
        ivb.fit(formula, frame, checkpoint=path, **OPTIONS | {"seed": 4, "prior": ivb.Prior(inclusion=0.4)})
    assert path.read_bytes() == content


def test_a_later_format_asks_for_an_upgrade(fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", storage.FORMAT + 1)
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(ivb.InputError, match="Upgrade"):
        ivb.load(tmp_path / "fit.nc")


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.slow
def test_a_run_killed_outright_resumes_to_the_same_draws(formula, frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    frame, path = ivb.read_table(tmp_path / "data.csv"), tmp_path / "run.nc"
    arguments = ["--checkpoint", path, "--draws", "100000", "--thin", "50", "--chains", "2"]
    with subprocess.Popen(
        [sys.executable, "-m", "ivbma_jax", "fit", tmp_path / "data.csv", formula, *arguments]
    ) as process:
        try:
            while process.poll() is None and not (path.exists() and storage.load(path)["draws"]["flips"].size):
                time.sleep(0.2)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    options = {"draws": storage.load(path)["draws"]["flips"].shape[1] + 500, "thin": 50, "chains": 2}
    assert_same_draws(ivb.fit(formula, frame, checkpoint=path, **options), ivb.fit(formula, frame, **options))


@pytest.fixture
def interruptible():
    """A process started in the background inherits a SIGINT that is ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_keeps_the_draws_and_a_resumed_target_ends_in_the_same_place(
    formula, frame, tmp_path, monkeypatch
):
    def interrupt(iterations, *_):
        for iteration in iterations:
            if iteration > 5000:
                signal.raise_signal(signal.SIGINT)
            yield iteration

    options = {"chains": 2, "target_ess": 10_000}
    with monkeypatch.context() as patch, pytest.warns(ivb.ConvergenceWarning, match="Interrupted"):
        patch.setattr(sampling, "with_progress", interrupt)
        partial = ivb.fit(formula, frame, checkpoint=tmp_path / "run.nc", **options)
    whole = ivb.fit(formula, frame, **options)
    assert whole.convergence.ess >= 10_000
    assert 4500 < partial.shape[1] < whole.shape[1]
    assert_same_draws(partial.extend(whole.shape[1] - partial.shape[1]), whole)
    assert_same_draws(ivb.fit(formula, frame, checkpoint=tmp_path / "run.nc", **options), whole)


def test_a_target_out_of_reach_stops_at_the_cap_and_says_so(formula, frame):
    with pytest.warns(ivb.ConvergenceWarning, match="Stopped at max_draws, 5,000"):
        assert ivb.fit(formula, frame, target_ess=1e7, max_draws=5000).shape == (8, 5000)
