"""The cache of compiled programs on disk."""

import subprocess
import sys

import jax
import pytest

import dcprox_jax as dc

SCRIPT = """
import sys, jax, dcprox_jax as dc
jax.jit(lambda a: a + 1)(1)  # JAX has now looked for a cache, and found none
dc.enable_compilation_cache(sys.argv[1])
jax.monitoring.register_event_listener(lambda event, **_: print(event))
assert dc.brascamp_lieb_constant([[[1.0]]], [1.0]).constant == 1
"""


def test_a_second_process_compiles_nothing(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "new" / "folder")]
    first, second = (subprocess.check_output(command, text=True, timeout=300) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


def test_a_directory_that_cannot_be_made_changes_no_setting(tmp_path):
    (tmp_path / "file").touch()
    before = dict(jax.config.values)
    with pytest.raises(OSError, match="file"):
        dc.enable_compilation_cache(tmp_path / "file" / "folder")
    assert jax.config.values == before
