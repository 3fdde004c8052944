import warnings
from dataclasses import replace

import numpy as np
import pytest

import ivbma_jax as ivb

DRAW = {"outcome_coef": [0.5, 2, 1, 0], "first_stage_coef": [[1, 0.5, 0, 0.8, 0.2]], "error_cov": np.eye(2)}

pytestmark = pytest.mark.filterwarnings("ignore::ivbma_jax.DataWarning")


def page(fit):
    return " ".join(f"{fit} {fit.diagnostics()}".split())


def test_a_test_that_cannot_see_the_conflict_does_not_deny_it(invent, make_frame):
    frame = make_frame(1000).assign(z3=lambda d: d.z1 + d.w2).eval("y = y + z2")
    draw = {"outcome_coef": [0.5, 2, 1], "first_stage_coef": [[1, 0.5, 0.8, 0, 0.01]], "error_cov": np.eye(2)}
    fit = invent("y ~ w1 + [x ~ z1 + z2 + z3]", frame, **draw)
    assert fit.diagnostics().validity["sargan_p"] > 0.05 and fit.diagnostics().anderson_rubin["x"] == ()
    assert "so they disagree" in page(fit) and "can miss the conflict" in page(fit)
    assert "no sign of conflict" not in page(fit)


def test_an_empty_set_alone_is_no_conflict(invent, frame):
    noise = {f"n{i}": column for i, column in enumerate(np.random.default_rng(1).standard_t(3, size=(60, 200)))}
    draw = {"outcome_coef": [0.5, 2], "first_stage_coef": [[1, 1, *[0] * 60]], "error_cov": np.eye(2)}
    fit = invent(f"y ~ [x ~ z1 + {' + '.join(noise)}]", frame.assign(**noise), robust=True, **draw)
    assert fit.diagnostics().anderson_rubin["x"] == ()
    assert "no sign of conflict" in page(fit) and "this alone shows no conflict" in page(fit)
    assert "they disagree" not in page(fit)


def test_an_empty_linear_set_says_nothing_of_a_probit(invent, formula, make_frame):
    frame = make_frame(1000).eval("y = (y + 2 * z2 > 2.5) * 1")
    fit = invent(formula, frame, families={"y": "probit"}, **DRAW)
    assert "No linear effect fits" in page(fit) and "they disagree" not in page(fit)


@pytest.mark.parametrize("trouble", [{"stuck": ("w1 in y",)}, {"frozen": ("x in y",)}])
def test_a_remedy_offers_only_what_was_not_used(invent, formula, frame, trouble):
    def words(**options):
        return str(replace(invent(formula, frame, **options, **DRAW).convergence, **trouble))

    assert "NOT converged" in words() and "kernel" not in words() and "dtype" not in words()
    assert "Use kernel='scan', or" in words(kernel="mc3")
    assert ("dtype='float64'" in words(dtype="float32")) == ("frozen" in trouble)


def test_warnings_point_at_the_line_that_called_extend(invent, formula, frame, monkeypatch):
    fit = invent(formula, frame.assign(g=np.arange(200) % 12), cluster="g", count=20, **DRAW)
    monkeypatch.setattr("ivbma_jax.result.sample", lambda *_, earlier, **__: earlier)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.extend(5)
    ours = {(found.category, found.filename) for found in caught if found.category.__module__ == "ivbma_jax.errors"}
    assert ours == {(ivb.DataWarning, __file__), (ivb.ConvergenceWarning, __file__)}
