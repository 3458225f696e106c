"""Taking a batch a tile at a time, and writing rows back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcprox_jax._engine.implicit import implicit_function
from dcprox_jax._runtime import memory, tiles
from dcprox_jax._runtime.rows import set_rows


def largest_products(x, scale):
    """Each entry's largest product with another, by way of a square matrix."""
    return tiles.in_tiles(lambda: [jnp.sort(scale * jnp.outer(x, x))[:, -1]])[0]


@pytest.mark.parametrize("batch", [(), (2,), (7,), (2, 7), (7, 2)])
def test_tiles_change_no_result(batch, monkeypatch):
    monkeypatch.setattr(tiles, "MOST_TILE_BYTES", 2500)  # three instances
    x, function = np.random.default_rng(0).uniform(size=(*batch, 4)), largest_products
    for _ in batch:
        function = jax.vmap(function, (0, None))
    np.testing.assert_allclose(jax.jit(function)(x, 2.0), 2 * x * x.max(-1, keepdims=True))


@pytest.mark.parametrize("batch", [(4096,), (64, 64)])
def test_tiles_bound_the_memory_of_any_nest_of_batches(batch):
    function = lambda x: largest_products(x, 2.0)  # noqa: E731
    for _ in batch:
        function = jax.vmap(function)
    compiled = jax.jit(function).lower(jax.ShapeDtypeStruct((*batch, 1024), float)).compile()
    assert memory.bytes_to_run(compiled) < tiles.MOST_TILE_BYTES  # all at once would take 32 GiB


def test_a_linear_solver_prepared_in_tiles_gives_two_derivatives(monkeypatch):
    monkeypatch.setattr(tiles, "MOST_TILE_BYTES", 100)  # two instances

    def linear_solver(square, root):
        slope = 1 / (2 * root)
        return lambda b: slope * b

    root = implicit_function(lambda square, root: root**2 - square, linear_solver)
    squares = np.arange(1.0, 6.0)
    slopes = jax.grad(lambda squares_: jax.vmap(root)(squares_, squares**0.5).sum())
    np.testing.assert_allclose(jax.jit(slopes)(squares), squares**-0.5 / 2)
    for second in (jax.jacfwd(slopes), jax.jacrev(slopes)):
        np.testing.assert_allclose(jax.jit(second)(squares), np.diag(-(squares**-1.5) / 4))


def test_an_accelerator_writes_complex_rows_and_drops_those_past_the_end(accelerator):
    table, new = jnp.arange(3.0).astype(complex) * 1j, jnp.array([complex(np.inf, 1), 9, 2 - 3j])
    found = set_rows(table, np.array([2, 3, 0]), new)
    np.testing.assert_array_equal(found, [2 - 3j, 1j, complex(np.inf, 1)])
