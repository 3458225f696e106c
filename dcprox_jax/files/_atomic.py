"""Writing a file whole or not at all, and never over the input."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from ._variables import PathLike


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".dcprox-{secrets.token_hex(8)}.tmp")


def checked_output(
    path: PathLike,
    source: PathLike | None = None,
    suffixes: Collection[str] = (".npz", ".mat", ".csv"),
) -> contextlib.AbstractContextManager[BinaryIO]:
    """Raise now for whatever would stop a write to `path`, such as its being the input `source`.

    Returns a context manager. What is written to its stream replaces the file, if the block ends
    without an error.
    """
    target = Path(os.path.realpath(path))
    if source is not None and target.exists() and Path(source).exists() and target.samefile(source):
        raise ValueError(f"{path} is the input file, which is never replaced: choose another name")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no directory {target.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    probe = _temporary_beside(target)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    probe.unlink()
    return _replacing(target)


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = _temporary_beside(target)
    try:
        # Unlike tempfile, which is private to its owner, this follows the umask.
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):  # a new file, or a file system without modes
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
