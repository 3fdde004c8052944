"""Set everything up in a virtual environment, then run the demo or the tests. Needs only Python 3.11 or later.

python scripts/run.py demo [options of `ivbma demo`]
python scripts/run.py test [--all] [options of pytest]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TASKS = {
    "demo": (".", ["ivbma_jax", "demo"]),
    "test": (".[dev]", ["pytest", "-q", "-n", "auto", "--dist", "worksteal"]),
}


def environment(target: str) -> Path:
    """This interpreter's environment, with `target` installed unless it already is for this pyproject.toml."""
    folder = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = (
        folder
        / f"installed-{hashlib.sha256(target.encode() + (ROOT / 'pyproject.toml').read_bytes()).hexdigest()[:12]}"
    )
    if not stamp.exists():
        print(f"Installing into {folder.name}. This takes a minute or two, once.", flush=True)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", target]
        subprocess.run(install, cwd=ROOT, check=True)
        stamp.touch()
    return python


def main() -> int | str:
    if sys.version_info < (3, 11):  # noqa: UP036
        return "ivbma-jax needs Python 3.11 or later."
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        return __doc__
    target, command = TASKS[sys.argv[1]]
    try:
        python = environment(target)
    except subprocess.CalledProcessError:
        return "The installation failed; pip's message is above."
    return subprocess.run([python, "-m", *command, *sys.argv[2:]], cwd=ROOT if "pytest" in command else None).returncode


if __name__ == "__main__":
    sys.exit(main())
