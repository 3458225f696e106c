"""The kernels that replace the libraries' at some sizes, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcprox_jax import _linalg
from dcprox_jax._linalg import four, small
from dcprox_jax._logdet.standard.sets import Partition
from dcprox_jax._runtime.tracing import standard_settings
from tests.instances import adjoint, normal

retract_among_three = jax.jit(standard_settings(Partition(1, 3, 130).retract))


@pytest.mark.parametrize(
    ("kernel", "n", "dtype"),
    [
        (four.eigh, 3, "f8"),
        (four.eigh, 4, "c16"),
        (four.eigh, 4, "c8"),
        (small.eigh_of_two, 2, "c16"),
        (small.eigh_of_two, 2, "f8"),
    ],
)
def test_jacobi_on_repeated_zero_and_widely_spread_eigenvalues(kernel, n, dtype):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(normal(rng, (200, n, n), dtype != "f8"))[0]
    values = rng.choice([0, 0, 1, 1, -1, 1e-9, 3e4], (200, n)) * 10.0 ** rng.integers(
        -9, 9, (200, 1)
    )
    a = (rotation * values[:, None] @ adjoint(rotation)).astype(dtype)
    a = (a + adjoint(a)) / 2
    found, vectors = map(np.asarray, jax.jit(standard_settings(kernel))(a))
    limit = 30 * np.finfo(dtype).eps
    assert vectors.dtype == a.dtype
    assert np.abs(adjoint(vectors) @ vectors - np.eye(n)).max() <= limit
    error = np.abs(a @ vectors - vectors * found[:, None]).max(axis=(1, 2))
    assert (error <= limit * np.abs(values).max(axis=1)).all()


@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (4, 4)])
def test_reflections_factor_matrices_of_any_rank_and_scale(shape):
    a = normal(np.random.default_rng(5), (5, *shape), True)
    a[1], a[2, :, 1], a[3, 0, 0], a[4] = 0, a[2, :, 0], 0, 1e-200 * a[4]
    q, r = map(np.asarray, jax.jit(standard_settings(small.thin_qr))(a))
    assert (q.shape, r.shape) == tuple(side.shape for side in np.linalg.qr(a))
    assert np.abs(adjoint(q) @ q - np.eye(min(shape))).max() <= 1e-14
    assert np.all(np.abs(q @ np.triu(r) - a) <= 1e-14 * np.abs(a).max(axis=(1, 2), keepdims=True))


@pytest.mark.parametrize("shape", [(5, 4), (3, 6)])
def test_the_row_space_has_two_derivatives_at_a_deficient_rank(shape):
    rng = np.random.default_rng(6)
    left, right = normal(rng, (2, shape[0], 2), True), normal(rng, (2, 2, shape[1]), True)

    def matrix(t):
        return 1e-7 * (left[0] + t * left[1]) @ (right[0] + t * right[1])

    def expected(t):
        return np.linalg.pinv(matrix(t), rtol=1e-9) @ matrix(t)

    def slope(t):
        projector = standard_settings(lambda t: _linalg.gram(_linalg.row_basis(matrix(t))))
        return jax.jvp(projector, (t,), (1.0,))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    above, here, below = map(expected, (1e-4, 0, -1e-4))
    np.testing.assert_allclose(first, (above - below) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(second, (above - 2 * here + below) / 1e-8, atol=1e-5)


def test_nested_batches_are_flattened_in_order():
    g = normal(np.random.default_rng(1), (3, 7, 3, 3), True)
    a = g @ adjoint(g)
    _, logdet = jax.jit(jax.vmap(jax.vmap(_linalg.whitener)))(a)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(a)[1], atol=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
def test_large_products_and_their_derivatives(is_complex):
    a, b = normal(np.random.default_rng(2), (2, 2, 50, 50), is_complex)

    def ours(a, b):
        return _linalg.squared_norm(_linalg.matmul(_linalg.adjoint(a), b))

    def plain(a, b):
        return jnp.sum(jnp.abs(a.conj().T @ b) ** 2)

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(a, b) for f in (ours, plain)
    )
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("condition", [2, 30, 1e7])  # by Cholesky, then by QR
def test_large_row_whitener_does_not_square_the_condition_number(condition):
    rng, n = np.random.default_rng(3), 130
    left, right = (np.linalg.qr(normal(rng, (rows, n)))[0] for rows in (n, 2 * n))
    values = np.geomspace(1, condition, n)
    factor = left * values @ right.T
    w, logdet = map(np.asarray, _linalg.row_whitener(factor))
    np.testing.assert_allclose(w @ factor @ (w @ factor).T, np.eye(n), atol=1e-14 * condition)
    np.testing.assert_allclose(logdet, 2 * np.log(values).sum(), atol=1e-13 * condition, rtol=0)


@pytest.mark.parametrize("rank", [161, 100])  # by Cholesky and an inverse in halves, then by eigh
def test_a_large_root_and_its_inverse(rank):
    g = normal(np.random.default_rng(5), (161, 2 * rank if rank == 161 else rank), True)
    a = g @ adjoint(g)
    forward, inverse = map(np.asarray, standard_settings(_linalg.semidefinite_root)(jnp.asarray(a)))
    np.testing.assert_allclose(forward @ adjoint(forward), a, atol=1e-10)
    np.testing.assert_allclose(forward @ inverse @ forward, forward, atol=1e-11)
    assert np.sum(np.any(forward != 0, axis=0)) == rank
    has_full_rank = standard_settings(_linalg.has_full_rank)
    assert has_full_rank(jnp.asarray(a)) == has_full_rank(a) == (rank == 161)


def test_singular_vectors_separate_values_that_a_gram_matrix_loses():
    left, right = np.linalg.qr(normal(np.random.default_rng(6), (2, 4, 4), True))[0]
    a = jnp.asarray(left * [1e12, 1e6, 1e3, 1] @ right)
    found = standard_settings(_linalg.left_singular_vectors)(a)
    np.testing.assert_allclose(abs(adjoint(left) @ np.asarray(found)), np.eye(4), atol=1e-6)


def test_cholesky_and_its_inverse_across_a_batch():
    g = normal(np.random.default_rng(4), (20, 4, 6), True)
    lower, logdet = jax.jit(jax.vmap(_linalg.cholesky))(g @ adjoint(g))
    np.testing.assert_allclose(lower, np.linalg.cholesky(g @ adjoint(g)), atol=1e-12)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(g @ adjoint(g))[1], atol=1e-12)
    lower = np.asarray(lower) * np.array([1, -1, 1j, 2])
    inverse = jax.jit(jax.vmap(_linalg.lower_inverse))(lower)
    np.testing.assert_allclose(inverse, np.linalg.inv(lower), atol=1e-12)


@pytest.mark.parametrize("size", [0.01, 10])
def test_a_step_among_three_large_blocks_follows_a_qr_factorisation(size):
    rng, n = np.random.default_rng(4), 130
    top = adjoint(np.linalg.qr(normal(rng, (3 * n, n)))[0])
    a, b, c = size * normal(rng, (3, n, n)) / n**0.5
    one, zero = np.eye(n), np.zeros((n, n))
    turn = np.linalg.qr(np.block([[one, zero, zero], [a, one, zero], [b, c, one]]))[0]
    point, step = np.stack(np.split(top, 3, axis=1))[None], np.stack([a, b, c])[None]
    found = retract_among_three((point,), (step,))[0][0]
    for ours, theirs in zip(found, np.split(top @ turn, 3, axis=1), strict=True):
        assert np.abs(ours @ adjoint(ours) - theirs @ adjoint(theirs)).max() <= 1e-13


def test_eigenvectors_of_scalars_serve_in_a_derivative_rule_under_vmap():
    vectors = jax.custom_jvp(lambda a: _linalg.eigh(a)[1])
    vectors.defjvp(lambda a, change: (vectors(*a), _linalg.adjoint(vectors(*a)) * change[0]))
    total = jax.jit(jax.vmap(lambda a: jax.jvp(vectors, (a,), (a,))[0] * a))
    slopes = jax.grad(lambda a: total(a).sum())(jnp.full((3, 1, 1), 2.0))
    np.testing.assert_array_equal(slopes, np.full((3, 1, 1), 3.0))
