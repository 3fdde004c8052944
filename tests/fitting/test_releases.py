"""Whatever a release saved or offered still works. saved/make.py made the samples; never regenerate them."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax.run.saving.migrations import upgrade_settings

SAVED = Path(__file__).parent / "saved"
MAKE = runpy.run_path(str(SAVED / "make.py"))
FOLDERS = sorted(path.parent for path in SAVED.glob("*/names.json"))
FITS = [pytest.param(path, id=f"{path.parent.name}-{path.stem}") for path in sorted(SAVED.glob("*/*.nc"))]
# Each likelihood compiles a loop, so only the oldest format's are extended without --all.
TO_EXTEND = [
    pytest.param(*case.values, id=case.id, marks=[pytest.mark.exhaustive] * ("format1" not in case.id)) for case in FITS
]

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.ConvergenceWarning", "ignore::ivbma_jax.DataWarning")


def beside(path, name):
    return pd.read_csv(path.with_name(f"{path.stem}_{name}.csv"), index_col=[0, 1])


@pytest.mark.parametrize("path", FITS)
def test_a_saved_fit_summarises_the_same(path):
    expected, fit = beside(path, "summary"), ivb.load(path)
    found = fit.summary()
    np.testing.assert_allclose(found["prior_pip"], expected.pop("prior_pip"), atol=0.025)  # both are simulated
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    heading = "Effects on" if fit.layout.endogenous else "Coefficients for"
    assert all(f"{heading} {name}" in str(fit) for name in fit.outcomes)


@pytest.mark.parametrize("path", FITS)
def test_a_saved_fit_predicts_the_same(path):
    expected, fit, rows = beside(path, "predictions"), ivb.load(path), pd.read_csv(path.with_name("data.csv")).head(4)
    np.testing.assert_allclose(MAKE["predictions"](fit, rows)[expected.columns], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("path", TO_EXTEND)
def test_a_saved_fit_extends_and_saves_again(path, tmp_path):
    fit = ivb.load(path)
    fit.extend(600).save(tmp_path / "longer.nc")
    longer = ivb.load(tmp_path / "longer.nc")
    assert longer.settings.to_dict() == fit.settings.to_dict()
    for name, draws in fit.draws.items():
        np.testing.assert_array_equal(longer.draws[name][:, :-600], draws, strict=True)
    old, new = fit.mixing("coef"), longer.draws["outcome_coef"][:, -600:].reshape(2, 600, -1)[..., 0]
    assert abs(new.mean() - old.mean[0]) < 5 * old.mcse[0]
    assert new.std() == pytest.approx(old.sd[0], rel=5 / np.sqrt(2 * old.ess[0]))


@pytest.mark.slow
def test_a_checkpoint_of_format_1_resumes_under_the_prior_that_it_was_made_with(tmp_path):
    shutil.copy(SAVED / "format1" / "panel.nc", path := tmp_path / "run.nc")
    before = ivb.load(path)
    assert before.settings.prior.slab == "independent" != ivb.Prior().slab
    formula, options = MAKE["CASES"]["panel"]
    with pytest.warns(ivb.DataWarning, match="slab='independent'"):
        resumed = ivb.fit(formula, MAKE["frame"](), chains=2, warmup=200, draws=90, checkpoint=path, **options)
    with pytest.raises(ivb.InputError, match="other data"):
        shutil.copy(SAVED / "format1" / "panel.nc", path)
        ivb.fit(formula, MAKE["frame"]().round(2), chains=2, warmup=200, checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.draws["outcome_coef"], before.extend(30).draws["outcome_coef"])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_every_public_name_keyword_and_flag_is_still_there(folder):
    now = MAKE["public_names"](ivb.load(folder / "panel.nc"))
    then = json.loads((folder / "names.json").read_text())
    assert not [f"{label}: {name}" for label, names in then.items() for name in names if name not in now.get(label, ())]


def test_an_earlier_releases_fraction_keeps_its_edge():
    settings = {"prior": {}, "families": {"y": "fraction", "x": "fraction:0.01"}}
    assert upgrade_settings(3, settings)["families"] == {"y": "fraction:0.001", "x": "fraction:0.01"}
    assert upgrade_settings(4, settings) == settings
