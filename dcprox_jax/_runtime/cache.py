"""Keeping compiled programs on disk."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "dcprox_jax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "dcprox_jax"


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> str:
    """Keep what JAX compiles on disk, so that later processes load it. Returns the directory.

    It applies to every program that this process compiles from now on, yours included.

    Args:
        directory: the default is `JAX_COMPILATION_CACHE_DIR`, or else `dcprox_jax` in your user's
            cache folder. Its entries are machine code, so let nobody else write to it.

    Raises:
        OSError: if the directory cannot be written. No setting has then changed.
    """
    chosen = os.fspath(directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_cache())
    if "://" not in chosen:
        chosen = os.path.abspath(os.path.expanduser(chosen))
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
    jax.config.update("jax_compilation_cache_dir", chosen)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return chosen
