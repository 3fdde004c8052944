import io
import sys

import pandas as pd
import pytest

import ivbma_jax as ivb
from ivbma_jax import cli


@pytest.fixture
def file(frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def test_fit_writes_what_the_library_computes(file, formula, tmp_path, capsys):
    flags = [
        "--seed",
        "5",
        "--set",
        "always=w1, w2",
        "--set",
        'variable_inclusion={"z2": 0.2}',
        "--set",
        "slab-scale=2",
    ]
    assert cli.main(["fit", file, formula, *flags, "--out", str(tmp_path / "out")]) == 0
    prior = ivb.Prior(always=["w1", "w2"], variable_inclusion={"z2": 0.2}, slab_scale=2)
    expected = ivb.fit(formula, ivb.read_table(file), seed=5, prior=prior)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/summary.csv", index_col=[0, 1]), expected.summary())
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"summary.csv", "fit.nc", "report.html"}
    assert str(expected) in capsys.readouterr().out


@pytest.mark.slow
def test_demo_finds_a_return_to_schooling(capsys):
    assert cli.main(["demo"]) == 0
    output = capsys.readouterr()
    mean, sd = map(float, next(line for line in output.out.splitlines() if line.split()[:1] == ["educ"]).split()[1:3])
    assert abs(mean - 0.132) < sd < 0.1  # Card's own estimate
    assert "Converged" in output.out
    assert output.err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ w3 + [x ~ z1]"], "'w3'"),
        (["y ~ w1 + (x = z1)"], "endogenous"),
        (["y ~ z1 + [x ~ z1]"], "'z1'"),
        (["y ~ [x ~ z1]", "--prior", "papr"], "--prior"),
        (["y ~ [x ~ z1]", "--chains", "0"], "chains"),
        (["y ~ [x ~ z1]", "--set", "slob=2"], "'slob'"),
        (["y ~ [x ~ z1]", "--set", "heredity"], "NAME=VALUE"),
        (["y ~ [x ~ z1]", "--family", "y=probit"], "0 and 1"),
        (["y ~ [x ~ z1]", "--absorb", "w1,firm"], "'firm'"),
        (["y ~ [x ~ z1]", "--weights", "w1"], "'w1'"),
        ([], "formula"),
    ],
)
def test_bad_input_gets_one_line(file, arguments, message, capsys):
    assert cli.main(["fit", file, *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("ivbma: error: ")
    assert message in line


def test_a_terminal_gets_a_progress_bar_and_warnings_as_plain_lines(file, formula, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    for flags, has_bar in (([], True), (["--no-progress"], False)):
        monkeypatch.setattr(sys, "stderr", Terminal())
        cli.main(["fit", file, formula, "--draws", "10", *flags])
        assert ("/510" in sys.stderr.getvalue()) == has_bar
        assert "ivbma: warning: NOT converged" in sys.stderr.getvalue()
