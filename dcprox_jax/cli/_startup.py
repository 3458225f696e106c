"""JAX settings that suit a process of our own."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "dcprox_jax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "dcprox_jax"


def _enable_cache() -> None:
    directory = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(_user_cache())
    if "://" not in directory:
        # The entries are machine code that will be run, so only their owner may add to them.
        Path(directory).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    jax.config.update("jax_compilation_cache_dir", directory)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def configure_jax(*, cache: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    if cache:
        try:
            return _enable_cache()
        except (OSError, RuntimeError) as error:  # RuntimeError: there is no home directory
            print(
                f"dcprox: compiling without a cache ({error}); set JAX_COMPILATION_CACHE_DIR to a "
                "writable directory",
                file=sys.stderr,
            )
    jax.config.update("jax_compilation_cache_dir", None)
