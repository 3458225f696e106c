"""Execute the notebooks at small sizes: `python tests/notebooks.py [NOTEBOOK ...]`.

They compile many solvers, so they stay out of pytest. Only `--write` changes the stored files.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

CHECKOUT = Path(__file__).resolve().parents[1]
CELL_SECONDS = 600


def _has_picture(notebook: nbformat.NotebookNode) -> bool:
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return any("image/png" in output.get("data", {}) for output in outputs)


def fault(path: Path, write: bool) -> str | None:
    """What is wrong with a notebook, if anything."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    if not write and not _has_picture(notebook):
        return "it is stored without its outputs: run this with --write"
    try:
        NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False).execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if not _has_picture(notebook):
        return "it drew no picture"
    if write:
        # Notices and warnings on standard error are about this machine, not about the results.
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    return None


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    options.add_argument(
        "--write",
        action="store_true",
        help="use the sizes that a reader gets, and store the outputs",
    )
    args = options.parse_args()
    os.environ.pop("MPLBACKEND", None)  # pictures need the kernel's own backend
    os.environ["CI"] = "1"
    if args.write:
        del os.environ["CI"]

    failed = False
    for path in args.notebooks or sorted(CHECKOUT.glob("notebooks/*.ipynb")):
        start = time.perf_counter()
        problem = fault(path, args.write)
        outcome = "ok" if problem is None else f"FAILED: {problem}"
        print(f"{path.name} ({time.perf_counter() - start:.0f} s) {outcome}", flush=True)
        failed |= problem is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
