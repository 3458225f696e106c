"""Execute the notebooks at small sizes: `python tests/notebooks.py [NOTEBOOK ...]`.

They compile many solvers, so they stay out of pytest. The stored files are never changed.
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


def fault(path: Path, save: Path | None) -> str | None:
    """What is wrong with a notebook, if anything."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if any(cell.outputs for cell in cells):
        return "it is stored with outputs: clear them"
    try:
        NotebookClient(notebook, timeout=CELL_SECONDS).execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    if save:
        save.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, save / f"{path.stem}.executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    if not any("image/png" in output.get("data", {}) for output in outputs):
        return "it drew no picture"
    return None


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    options.add_argument("--full", action="store_true", help="use the sizes that a reader gets")
    options.add_argument("--save", type=Path, metavar="DIR", help="keep executed copies here")
    args = options.parse_args()
    os.environ.pop("MPLBACKEND", None)  # pictures need the kernel's own backend
    os.environ["CI"] = "1"
    if args.full:
        del os.environ["CI"]

    failed = False
    for path in args.notebooks or sorted(CHECKOUT.glob("notebooks/*.ipynb")):
        start = time.perf_counter()
        problem = fault(path, args.save)
        outcome = "ok" if problem is None else f"FAILED: {problem}"
        print(f"{path.name} ({time.perf_counter() - start:.0f} s) {outcome}", flush=True)
        failed |= problem is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
