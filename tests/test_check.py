"""`ivbma check`, and the command's flags for inputs."""

import numpy as np
import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax import cli
from ivbma_jax.run.chains.chains import Chains


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Chains, "__init__", lambda *_: pytest.fail("a sampler was set up"))

    def run(text, *arguments, status=0):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8", newline="")
        assert cli.main(["check", str(tmp_path / "data.csv"), *arguments]) == status
        return "".join(capsys.readouterr())

    return run


def test_it_prints_the_roles_and_the_estimates(check, frame, formula):
    output = check(frame.to_csv(index=False), formula)
    assert "Instruments: z1, z2\n  Controls: Intercept, w1, w2\n" in output
    regressors, instruments = (
        np.c_[frame[names], np.ones(200)] for names in (["x", "w1", "w2"], ["z1", "z2", "w1", "w2"])
    )
    fitted = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    row = [line.split() for line in output.splitlines() if line.startswith("  x ")][-1]
    expected = [np.linalg.lstsq(design, frame.y)[0][0] for design in (regressors, fitted)]
    assert [float(row[1]), float(row[3])] == pytest.approx(expected, rel=1e-3)


def test_a_file_gives_the_same_however_it_is_saved(check, frame, formula):
    plain = frame.to_csv(index=False)
    spreadsheet = "\ufeffSurvey of 2020\r\n\r\n" + frame.to_csv(
        index=False, sep=";", decimal=",", lineterminator="\r\n"
    )
    assert check(spreadsheet, formula) == check(plain, formula)


def test_codes_for_missing(check, frame, formula):
    gaps = frame.astype(object)
    coded = gaps.copy()
    for row, (name, code) in enumerate({"y": -999, "x": "refused", "w1": 99}.items()):
        gaps.loc[row, name], coded.loc[row, name] = None, code
    expected = check(gaps.to_csv(index=False), formula)
    assert "197 used, 3 dropped" in expected
    assert check(coded.to_csv(index=False), formula, "--missing=-999,refused", "--missing", "w1=99") == expected


def test_it_takes_the_models_flags(check, frame):
    text = frame.assign(unit=np.arange(200) % 20, kind=np.resize(list("abc"), 200), high=frame.y > 2).to_csv(
        index=False
    )
    output = check(text, "y + w2 ~ kind + [x ~ z1]", "--absorb=unit", "--cluster=unit")
    for part in ("kind (2 columns)", "Absorbed: unit", "only 20 clusters", "effects on w2", "'a', 'b' and 'c'"):
        assert part in output
    assert "linear model" in check(text, "high ~ [x ~ z1]", "--family=high=probit")
    assert "effects on kind[c]" in check(text, "kind ~ [x ~ z1]", "--family=kind=multinomial")
    assert "weak for x" in check(text, "y ~ [x ~ w2]")
    assert "0 and 1" in check(text, "y ~ [x ~ z1]", "--family=y=probit", status=2)


@pytest.mark.slow
def test_a_harmonised_table_gives_odds_ratios(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 0.3, 8)
    columns = {"beta.exposure": x, "beta.outcome": rng.normal(0.5 * x, 0.01), "se.exposure": 0.01, "se.outcome": 0.01}
    pd.DataFrame(columns).assign(SNP=list("abcdefgh"), mr_keep=np.arange(8) > 0).to_csv(tmp_path / "d.csv", index=False)
    flags = ["--odds-ratios", "--chains=4", "--draws=1000", f"--out={tmp_path}"]
    assert cli.main(["fit-summary", str(tmp_path / "d.csv"), "beta.outcome ~ beta.exposure", *flags]) == 0
    fit, lines = ivb.load(tmp_path / "fit.nc"), capsys.readouterr().out.splitlines()
    assert fit.data.names.instruments == tuple("bcdefgh")
    assert "odds ratio OR q2.5 OR q97.5" in lines[1]
    assert lines[:3] == str(fit).splitlines()[:3]
    expected = np.quantile(np.exp(fit.draws["outcome_coef"][..., 0]), [0.5, 0.025, 0.975])
    np.testing.assert_allclose([float(cell) for cell in lines[2].split()[6:9]], expected, rtol=1e-3)
    assert "--odds-ratios" in (tmp_path / "report.html").read_text()
