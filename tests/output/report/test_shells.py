import json
import shutil
import subprocess
import sys

import pytest

from ivbma_jax.output.report.shells import by_shell

WORDS = [
    "my data.csv",
    "y ~ `it's` + I(a > 1) + [x ~ z] | $f",
    '--set=always=["a&b"]',
    "--absorb=a,b",
    "5%",
    "o\u2019k",
]


@pytest.mark.parametrize(("name", "program"), [("Linux and macOS", "sh"), ("PowerShell 7.3 or later", "pwsh")])
def test_each_shell_hands_over_the_same_words(name, program):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    line = by_shell([sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))", *WORDS])[name]
    call = "& " if program == "pwsh" else ""  # for a quoted path
    assert json.loads(subprocess.check_output([program, "-c", call + line])) == WORDS


def test_the_command_prompt_gets_double_quotes_and_carets():
    lines = by_shell(["ivbma", "my data.csv", "y ~ [x ~ z] | f", '--set=always=["a&b"]', "%PATH%", "--out=results"])
    expected = r'ivbma "my data.csv" "y ~ [x ~ z] | f" --set=always=[\^"a^&b\^"] ^%PATH^% --out=results'
    assert lines["Windows Command Prompt"] == expected


def test_powershell_doubles_single_quotes():
    assert by_shell(["ivbma", "it's $x", "--absorb=a,b"])["PowerShell"] == "ivbma 'it''s $x' '--absorb=a,b'"
