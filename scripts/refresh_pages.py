"""Run the examples in the README and the pages on tasks, and write what they print back into the pages.

An example is a `python` block that a `text` block follows at once. A page's examples share one namespace, and
run in a temporary folder. Usage: refresh_pages.py [PAGE ...]
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import ivbma_jax as ivb

ROOT = Path(__file__).resolve().parents[1]
TASKS = ("first-fit", "study", "assumptions", "simulation", "many-chains", "embedding")
PAGES = (ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in TASKS))
EXAMPLE = re.compile(r"```python\n(?P<code>(?:(?!```).)*)```\n\n```text\n(?P<output>.*?)```", re.S)


def refresh(page: Path) -> None:
    """Each output is written as soon as it is known, so a failure keeps those before it."""
    text, namespace, position = page.read_text("utf-8"), {}, 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        while example := EXAMPLE.search(text, position):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example["code"], page.name, "exec"), namespace)
            position = example.start("output")
            text = text[:position] + printed.getvalue().rstrip() + "\n" + text[example.end("output") :]
            page.write_text(text, "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ivb.DataWarning)  # the printouts repeat them
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
