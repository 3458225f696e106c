"""LAPACK's threads, during our calls and after them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from dcprox_jax._engine import engine
from dcprox_jax._engine.plan import Plan
from dcprox_jax._inputs.arguments import POSITIVE
from dcprox_jax._inputs.checked import Arguments
from dcprox_jax._inputs.stopping import Stopping
from dcprox_jax._runtime import threads
from dcprox_jax._runtime.compile import Workload
from tests.engine.test_engine import Root


def lapack_threads():
    return max(library["num_threads"] for library in threads._libraries().info())


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    with threadpoolctl.threadpool_limits(4, "blas"):
        if not threads._libraries().info() or lapack_threads() != 4:
            pytest.skip("this BLAS does not let its threads be set")
        yield


def _count_threads(arguments, stopping, stage):
    count = jax.pure_callback(
        lambda _: np.int32(lapack_threads()),
        jax.ShapeDtypeStruct((), np.int32),
        arguments["x"],
        vmap_method="sequential",
    )
    return Root(arguments["x"], count, jnp.int32(0))


@pytest.mark.parametrize("batch", [(), (40,)])
@pytest.mark.parametrize(("size", "expected"), [(4, 1), (500, 2)])
def test_a_solve_limits_the_threads_by_size_and_then_restores_them(batch, size, expected):
    arguments = Arguments({"x": np.ones(batch)}, {"x": POSITIVE})
    plan = Plan(_count_threads, Workload(size, 16))
    found = engine.run(plan, arguments, Stopping.read(float), chunk_size=2)
    np.testing.assert_array_equal(found.stage, expected)
    assert lapack_threads() == 4


def test_a_lower_limit_of_the_users_is_kept():
    with threadpoolctl.threadpool_limits(1, "blas"), threads.lapack_on_half_the_cores():
        assert lapack_threads() == 1
