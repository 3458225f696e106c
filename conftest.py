"""What the tests and the `>>>` examples in docstrings and Markdown need from pytest."""

from collections.abc import Iterator

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> None:
    """Many files compile the same solvers, so the workers of one run share a cache."""
    base = tmp_path_factory.getbasetemp()
    run = base.parent if hasattr(pytestconfig, "workerinput") else base
    jax.config.update("jax_compilation_cache_dir", str(run / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    compilation_cache.reset_cache()  # collection may have compiled, and found no cache


def pytest_itemcollected(item: pytest.Item) -> None:
    # doctest would take the fence that closes a Markdown block for expected output.
    if isinstance(item, pytest.DoctestItem):
        for example in item.dtest.examples:
            example.want = example.want.partition("```")[0]
            if example.exc_msg is not None:
                example.exc_msg = example.exc_msg.partition("```")[0]


@pytest.fixture(autouse=True)
def _as_a_reader(request: pytest.FixtureRequest) -> Iterator[None]:
    """Examples get JAX's usual promotion rules, unlike the tests, and a directory to write in."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
