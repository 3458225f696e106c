"""The loops that skip work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcprox_jax._runtime import loop


@pytest.mark.parametrize("needed", [0, 5, 1000])
def test_a_scan_takes_the_steps_it_needs_and_few_more_tests(needed):
    tests = []

    def running(count):
        tests.append(count)
        return count < needed

    with jax.disable_jit():
        assert loop.scan_while(running, lambda count: count + 1, np.int32(0), 1000) == needed
    assert len(tests) <= needed + 64


def test_a_large_step_is_taken_in_tiles_and_only_where_wanted():
    def double(wanted, x):
        return loop.only_where(wanted, lambda x: 2 * x, x, bytes_each=2**29)

    x = jnp.arange(30.0)
    program = jax.jit(jax.vmap(double))
    np.testing.assert_array_equal(program(x % 3 > 0, x), np.where(x % 3 > 0, 2 * x, x))
    assert "f64[4]" in str(program.trace(x > 0, x).jaxpr)


def test_an_accelerator_factorises_large_matrices_only_where_wanted(accelerator):
    calls = []

    def double(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    noted = jax.custom_batching.custom_vmap(double)
    noted.def_vmap(lambda _, __, x: (double(x), True))
    x = jnp.arange(1000.0)
    found = jax.vmap(lambda x: loop.eigh_only_if(x % 100 == 7, noted, x, size=33))(x)
    np.testing.assert_array_equal(found, np.where(x % 100 == 7, 2 * x, x))
    jax.effects_barrier()
    assert 10 <= sum(a.size for a in calls) < 50
