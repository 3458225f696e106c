"""What researchers use today for many users: CVXPY for the capacity, and WMMSE for precoders."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

_WMMSE_MAX_STEPS = 20_000


def cvxpy_sum_capacity(shape: tuple[int, ...], power: float) -> Callable[[np.ndarray], float]:
    """The dual uplink with the channels as parameters, so that CVXPY compiles it once. In nats."""
    import cvxpy as cp

    users, rx, tx = shape
    # The map from a user's covariance to what the base station hears is linear in a parameter.
    maps = [cp.Parameter((tx * tx, rx * rx), complex=True) for _ in range(users)]
    covariances = [cp.Variable((rx, rx), hermitian=rx > 1) for _ in range(users)]
    heard = sum(a @ cp.vec(p, order="C") for a, p in zip(maps, covariances, strict=True))
    total = cp.Variable((tx, tx), hermitian=True)
    used = sum(cp.real(cp.trace(p)) if rx > 1 else cp.trace(p) for p in covariances)
    constraints = [total == np.eye(tx) + cp.reshape(heard, (tx, tx), order="C"), used <= power]
    problem = cp.Problem(
        cp.Maximize(cp.log_det(total)), [*constraints, *(p >> 0 for p in covariances)]
    )

    def solve(h: np.ndarray) -> float:
        for parameter, one in zip(maps, h, strict=True):
            parameter.value = np.kron(one.conj().T, one.T)
        return problem.solve(solver=cp.CLARABEL)

    return solve


def _wmmse(h: jax.Array, power: float, tol: float) -> tuple[jax.Array, jax.Array]:
    users, rx, tx = h.shape

    def full_power(v: jax.Array) -> jax.Array:
        return v * jnp.sqrt(power / jnp.sum(jnp.abs(v) ** 2))

    def step(state: tuple) -> tuple:
        v, rate, _, count = state
        arrivals = h @ v
        own = jnp.einsum("kakb->kab", arrivals.reshape(users, rx, users, rx))
        u = jnp.linalg.solve(jnp.eye(rx) + arrivals @ arrivals.conj().mT, own)
        w = jnp.linalg.inv(jnp.eye(rx) - u.conj().mT @ own)
        back = h.conj().mT @ u
        price = jnp.einsum("kab,kbc,kac->", u, w, u.conj()).real / power
        matrix = jnp.sum(back @ w @ back.conj().mT, axis=0) + price * jnp.eye(tx)
        v = jnp.linalg.solve(matrix, (back @ w).transpose(1, 0, 2).reshape(tx, -1))
        return full_power(v), jnp.sum(jnp.linalg.slogdet(w)[1]), rate, count + 1

    def running(state: tuple) -> jax.Array:
        _, rate, previous, count = state
        return (jnp.abs(rate - previous) > tol * rate) & (count < _WMMSE_MAX_STEPS)

    rows = h.reshape(-1, tx)
    start = jnp.linalg.solve(rows @ rows.conj().T + len(rows) / power * jnp.eye(len(rows)), rows)
    _, rate, _, count = jax.lax.while_loop(
        running, step, (full_power(start.conj().T), 0.0, -1.0, 0)
    )
    return rate, count


@jax.jit
def wmmse(h: jax.Array, power: float, tol: float = 1e-6) -> tuple[jax.Array, jax.Array]:
    """Sum rates in nats and step counts, from regularised zero forcing, for a batch.

    It is the method of Shi, Razaviyayn, Luo and He (2011), with no bisection: the precoders are
    rescaled to full power. An instance stops when a step changes its rate by less than `tol` of it.
    """
    # Small batches keep LAPACK on one thread, and stop waiting for their slowest member sooner.
    return jax.lax.map(lambda one: _wmmse(one, power, tol), h, batch_size=8)
