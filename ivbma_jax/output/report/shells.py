"""A command as each shell needs it quoted."""

import re
import shlex
import subprocess
from collections.abc import Sequence

_PLAIN = re.compile(r"[\w=-]+|\w[\w.-]*")  # which no shell alters
_SINGLE_QUOTES = re.compile("['\u2018-\u201b]")  # PowerShell takes the typographic ones as quotes too


def by_shell(words: Sequence[str]) -> dict[str, str]:
    """Join a command's words into a line for each shell, by the shell's name."""
    powershell = "PowerShell 7.3 or later" if any('"' in word for word in words) else "PowerShell"
    return {
        "Linux and macOS": shlex.join(words),
        powershell: " ".join(map(_for_powershell, words)),
        "Windows Command Prompt": " ".join(map(_for_command_prompt, words)),
    }


def _for_powershell(word: str) -> str:
    return word if _PLAIN.fullmatch(word) else "'" + _SINGLE_QUOTES.sub(r"\g<0>\g<0>", word) + "'"


def _for_command_prompt(word: str) -> str:
    """Quote a word for the program, and then escape what cmd.exe would still act on."""
    if _PLAIN.fullmatch(word):
        return word
    word = re.sub(r"[\r\n]+", " ", word)
    if not re.search(r'["%]|\\$', word):
        return f'"{word}"'
    return re.sub(r'[()%!^"<>&|]', r"^\g<0>", subprocess.list2cmdline([word]))
