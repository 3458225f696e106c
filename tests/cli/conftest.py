"""Running the command in this process, in a directory of its own."""

import shlex

import jax
import pytest

import dcprox_jax as dc
from dcprox_jax.cli import main

CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
SOLVERS = (
    "solve",
    "solve_batch",
    "capacity_region",
    "common_capacity_region",
    "secrecy_capacity",
    "downlink_capacity",
    "uplink_capacity",
    "linear_precoding",
    "baseline_precoding",
    "least_power",
    "power_control",
)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    before = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def dcprox(capsys):
    """Run a command, and give its exit status, standard output and standard error."""

    def run(command):
        try:
            status = main([*shlex.split(command), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def calls(monkeypatch):
    """Stop at the solver, and record what it was given."""
    seen = []

    def stop(*args, **kwargs):
        seen.append((args, kwargs))
        raise KeyboardInterrupt

    for name in SOLVERS:
        monkeypatch.setattr(dc, name, stop)
    return seen
