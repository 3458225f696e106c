"""Finding the machine's memory, on systems that are not POSIX too."""

import ctypes
import functools
import math
import os
import struct
import types

import numpy as np
import pytest

import dcprox_jax as dc
from dcprox_jax._runtime import memory


@pytest.fixture
def system(monkeypatch):
    """A stand-in for `sys` that names no known platform, with `os.sysconf` removed."""
    stand_in = types.SimpleNamespace(platform="unknown", maxsize=2**63 - 1)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "sys", stand_in)
    monkeypatch.setattr(memory, "_host_bytes", functools.cache(memory.available_memory))
    return stand_in


def test_a_batch_is_solved_where_the_memory_is_unknown(system):
    assert memory.available_memory() == math.inf
    problem = dc.PrivateBroadcast([[1.0]], [[3.0]], [[4.0]], lam=np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(dc.solve_batch(problem).x[:, 0, 0], [4, 1, 0], atol=1e-7)


def test_a_failed_sysconf_is_not_taken_for_a_size(system, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: -1, raising=False)
    assert memory.available_memory() == math.inf


@pytest.mark.parametrize(("succeeds", "expected"), [(True, 12 * 2**30), (False, math.inf)])
def test_windows_is_asked_for_its_memory(system, monkeypatch, succeeds, expected):
    def fill(status):
        # MEMORYSTATUSEX: its length, the load in per cent, then total and free physical memory.
        assert ctypes.sizeof(status) == struct.unpack_from("<I", status)[0] == 64
        struct.pack_into("<IIQQ", status, 0, 64, 75, 12 * 2**30, 3 * 2**30)
        return succeeds

    system.platform = "win32"
    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    assert memory.available_memory() == expected
