"""Telling someone at a terminal or a notebook why they are waiting."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import jax

_SECONDS_BEFORE_NOTICE, _SECONDS_BEFORE_BAR = 1.0, 2.0
_NOTICE = "dcprox_jax: compiling for these shapes..."


def _is_watched() -> bool:
    """Whether this runs in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def compiling_notice(quiet: bool) -> Iterator[None]:
    """Show one line if the block lasts, and erase it at the end."""
    if quiet or not _is_watched():
        yield
        return
    done = threading.Event()

    def show() -> None:
        if not done.wait(_SECONDS_BEFORE_NOTICE):
            print(f"\r{_NOTICE}", end="", file=sys.stderr, flush=True)
            done.wait()
            print(f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], object]]:
    """A function that counts finished instances. By default only a long, watched run shows it."""
    if not (_is_watched() if wanted is None else wanted) or jax.process_index() != 0:
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = _SECONDS_BEFORE_BAR if wanted is None else 0
    with tqdm(total=total, unit=" instances", unit_scale=total > 1000, delay=delay) as bar:
        yield bar.update


@contextlib.contextmanager
def gap_line(wanted: bool | None) -> Iterator[Callable[[int, int, float, int], None]]:
    """A function that shows a search's open and total instances, its widest gap, and its boxes."""
    if not (_is_watched() if wanted is None else wanted) or jax.process_index() != 0:
        yield lambda *_: None
        return
    from tqdm import tqdm

    def write(still_open: int, total: int, gap: float, boxes: int) -> None:
        instances = f"{still_open:,} of {total:,} instances open, widest " * (total > 1)
        line.set_description_str(f"{instances}gap {gap:.1e}", refresh=False)
        line.update(boxes - line.n)

    delay, layout = (
        _SECONDS_BEFORE_BAR if wanted is None else 0,
        "proving: {desc} [{n:,} boxes, {elapsed}]",
    )
    with tqdm(desc="starting", bar_format=layout, delay=delay) as line:
        yield write
