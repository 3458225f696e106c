"""The `dcprox` command."""

import io
import sys
import traceback
from collections.abc import Sequence

import jax

from .. import enable_compilation_cache
from . import _check, _commands, _values
from ._parser import build_parser

__all__ = ["main"]

_SUCCESS, _SOME_FAILED, _BAD_INPUT, _INTERNAL_ERROR, _INTERRUPTED = 0, 1, 2, 3, 130


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def _configure_jax(*, cache: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        if cache:
            enable_compilation_cache()
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home directory
        print(
            f"dcprox: compiling without a cache ({error}); set JAX_COMPILATION_CACHE_DIR to a "
            "writable directory",
            file=sys.stderr,
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. This changes JAX's settings for the process."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="backslashreplace")
    words = _values.joined_to_negative_values(sys.argv[1:] if argv is None else argv)
    options = build_parser().parse_args(words)
    try:
        _configure_jax(cache=options.cache)
        passed = _check.run(options.quick) if options.command == "check" else _commands.run(options)
        return _SUCCESS if passed else _SOME_FAILED
    except (ValueError, OSError, MemoryError) as error:
        print(f"dcprox: error: {_cause(error)}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("dcprox: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception:
        traceback.print_exc()  # Python's own status would be 1, which means a result was written
        return _INTERNAL_ERROR
