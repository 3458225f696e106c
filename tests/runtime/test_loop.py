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


def noting(calls):
    """A step that doubles, and adds to `calls` each batch that it is given."""

    def double(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    noted = jax.custom_batching.custom_vmap(double)
    noted.def_vmap(lambda _, __, x: (double(x), True))
    return noted


# In the last, neither axis alone is longer than a tile.
@pytest.mark.parametrize(("shape", "width"), [((30,), 30), ((50,), 16), ((6, 7), 16)])
def test_a_long_batch_is_stepped_in_tiles_and_each_instance_takes_its_own_steps(shape, width):
    calls, rng = [], np.random.default_rng(0)

    def doubled(x, times):
        def step(state):
            return state[0] + 1, noting(calls)(state[1])

        start = jnp.int32(0), x
        return loop.run(lambda state: state[0] < times, step, start, entries=1, cpu_tile=16)[1]

    x, times = np.exp(1j * rng.normal(size=shape)), rng.integers(0, 9, shape, np.int32)
    for _ in shape:
        doubled = jax.vmap(doubled)
    np.testing.assert_array_equal(doubled(x, times), x * 2**times)
    jax.effects_barrier()
    assert {a.size for a in calls} == {width}


@pytest.mark.parametrize("count", [7, 30])
def test_a_large_step_is_taken_in_tiles_and_only_where_wanted(count):
    calls, x = [], jnp.arange(float(count))
    found = jax.vmap(lambda x: loop.only_where(x % 3 > 0, noting(calls), x, bytes_each=2**29))(x)
    np.testing.assert_array_equal(found, np.where(x % 3 > 0, 2 * x, x))
    jax.effects_barrier()
    assert [a.size for a in calls] == [4] * (count // 6)


def test_an_accelerator_factorises_large_matrices_only_where_wanted(accelerator):
    calls = []
    x = jnp.arange(1000.0)
    found = jax.vmap(lambda x: loop.eigh_only_if(x % 100 == 7, noting(calls), x, size=33))(x)
    np.testing.assert_array_equal(found, np.where(x % 100 == 7, 2 * x, x))
    jax.effects_barrier()
    assert 10 <= sum(a.size for a in calls) < 50
