"""What the slab's collinear columns do to the choice of floating-point type."""

import jax
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.model.rounding import rounding_errors
from ivbma_jax.run.settings import Settings

pytestmark = pytest.mark.filterwarnings("error")


def dtype_for(formula, frame, **options):
    settings = Settings.parse(**options)
    return settings.suited_to([settings.model(from_formula(formula, frame))]).dtype


def test_float32_gives_way_where_only_the_independent_slab_tames_collinear_columns(formula, frame):
    assert dtype_for(formula, frame, dtype="float32") == "float32"
    close = frame.assign(w2=frame.w1 + 1e-3 * frame.w2)
    assert dtype_for(formula, close, dtype="float32", prior=ivb.Prior(slab="independent")) == "float32"
    with pytest.warns(ivb.DataWarning, match="collinear.*samples in float64"):
        assert dtype_for(formula, close, dtype="float32") == "float64"


def test_what_only_the_default_slab_makes_doubtful_in_float64_gets_a_warning(formula, frame):
    close = frame.assign(w2=frame.w1 + 1e-7 * frame.w2)
    assert dtype_for(formula, close, prior=ivb.Prior(slab="independent")) == "float64"
    with pytest.warns(ivb.DataWarning, match="'w[12]' and 'w[12]' are too nearly collinear.*Rounding may"):
        dtype_for(formula, close)
    for slab in ("independent", "correlated"):
        with pytest.raises(ivb.InputError, match="for float64"):
            dtype_for(formula, close.assign(y=frame.x + 1e-6 * frame.y), prior=ivb.Prior(slab=slab))


def test_more_columns_than_rows_are_no_rounding_trouble_where_the_prior_has_a_ridge():
    rng = np.random.default_rng(0)
    w, z, (eta, nu) = rng.normal(size=(50, 120)), rng.normal(size=(50, 3)), rng.normal(size=(2, 50))
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(z[:, 0] + eta + nu, z[:, 0] + eta, z, w)
    assert not list(rounding_errors(model.astype(np.float64), "float64"))
