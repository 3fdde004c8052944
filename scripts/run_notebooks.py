"""Execute the notebooks with this interpreter, and fail if any cell does. Nothing is downloaded."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[1]
NEEDS_DATA = "applications"
SECONDS_PER_CELL = 600


def data_folder() -> Path | None:
    """Where the paper's data sets are, if they are at hand."""
    if folder := os.environ.get("IVBMA_DATA"):
        return Path(folder).expanduser().resolve()
    beside = ROOT.parent / "shared" / "data"
    return beside if beside.is_dir() else None


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search for kernels, the only one is the running interpreter's.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook,
        km=manager,
        timeout=SECONDS_PER_CELL,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--log-level=ERROR"],
        resources={"metadata": {"path": str(path.parent)}},
    )
    return client.execute(cleanup_kc=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in notebooks/")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    arguments = parser.parse_args()
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # NumPyro's import looks for ipywidgets
    if folder := data_folder():
        os.environ["IVBMA_DATA"] = str(folder)

    failed, paths = False, arguments.notebooks or sorted((ROOT / "notebooks").glob("*.ipynb"))
    for path in paths:
        if path.stem == NEEDS_DATA and folder is None:
            print(f"{path.name}: skipped, as it needs the paper's data. Set IVBMA_DATA to their folder.")
            continue
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr)
            failed = True
            continue
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: {'saved' if arguments.save else 'ran'}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
