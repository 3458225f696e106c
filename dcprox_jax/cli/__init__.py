"""The `dcprox` command."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from dcprox_jax import InputWarning, enable_compilation_cache

from . import _check, _run, _values
from ._commands import chosen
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


@contextlib.contextmanager
def _input_warnings_shown_once() -> Iterator[None]:
    """Print each `InputWarning` as one line, without Python's file name and line number."""
    shown, show_other = set(), warnings.showwarning

    def show(message: Any, category: type[Warning], *details: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *details)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"dcprox: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=InputWarning):
        # The command says these two things itself, in terms of its flags.
        warnings.filterwarnings("ignore", "no instance is valid|the SNR of the", InputWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. This changes JAX's settings for the process.

    Without `argv` the process is the command: it reads `sys.argv`, and Ctrl-C ends it at once.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="backslashreplace")
    words = _values.joined_to_negative_values(sys.argv[1:] if argv is None else argv)
    options = build_parser().parse_args(words)
    try:
        _configure_jax(cache=not options.no_cache)
        with _input_warnings_shown_once():
            if options.command == "check":
                passed = _check.run(options.quick)
            else:
                passed = _run.run(chosen(options), options)
        return _SUCCESS if passed else _SOME_FAILED
    except (ValueError, OSError, MemoryError) as error:
        print(f"dcprox: error: {_cause(error)}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("dcprox: interrupted", file=sys.stderr, flush=True)
        if argv is None:
            # XLA may still be compiling on its own threads, which crash if Python shuts down
            # around them. Output is already flushed, and any half-written file is removed.
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except Exception:
        traceback.print_exc()  # Python's own status would be 1, which means a result was written
        return _INTERNAL_ERROR
