import pytest

import ivbma_jax as ivb
from ivbma_jax import api
from ivbma_jax.analysis.convergence.verdict import Convergence
from ivbma_jax.run.length import Length


def lengths(ess_at, **found):
    """Where the default rule looks, if a run of n draws has `ess_at(n)` effective ones."""
    length, verdicts, total = Length.parse(), {}, 4000
    while total not in verdicts:
        verdicts[total] = Convergence(ess_at(total), "", 1 + 4 / ess_at(total), "", **found)
        total = length.next_total(verdicts)
    return list(verdicts)


def test_a_run_goes_on_while_it_improves():
    assert lengths(lambda draws: draws) == [4000]
    assert lengths(lambda draws: draws / 5) == [4000, 12_000]
    assert lengths(lambda draws: draws / 200) == [4000, 16_000, 40_000]


def test_a_run_stops_when_it_does_not_improve_or_sits_in_modes():
    assert lengths(lambda draws: 12 + draws / 10_000) == [4000, 16_000]
    assert lengths(lambda draws: 12, modes=("one", "other")) == [4000]


def test_a_stalled_fit_says_so(formula, frame, monkeypatch):
    monkeypatch.setattr(api, "assess", lambda _: Convergence(12, "", 1.5, ""))
    with pytest.warns(ivb.ConvergenceWarning, match="Stopped at 4,000 draws.*not improving"):
        assert ivb.fit(formula, frame, draws=1000, target_ess=2000).shape == (8, 4000)
