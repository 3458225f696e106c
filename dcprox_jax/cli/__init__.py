"""The `dcprox` command."""

import io
import sys
import traceback
from collections.abc import Sequence

from . import _commands, _startup
from ._parser import build_parser

__all__ = ["main"]

_SUCCESS, _SOME_FAILED, _BAD_INPUT, _INTERNAL_ERROR, _INTERRUPTED = 0, 1, 2, 3, 130


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. This changes JAX's settings for the process."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(argv)
    try:
        _startup.configure_jax(cache=options.cache)
        return _SUCCESS if _commands.run(options) else _SOME_FAILED
    except (ValueError, OSError, MemoryError) as error:
        print(f"dcprox: error: {_cause(error)}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("dcprox: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception:
        traceback.print_exc()  # Python's own status would be 1, which means a result was written
        return _INTERNAL_ERROR
