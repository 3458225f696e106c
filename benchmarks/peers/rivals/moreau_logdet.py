"""Convex log-determinant problems in Moreau, a batched and differentiable conic solver.

Moreau minimises qᵀx subject to b − Ax lying in a product of cones. It has no cone for logdet M, so
we use the usual one: Σ tᵢ ≤ logdet M exactly when some lower triangular Z has

    [[M, Z], [Zᴴ, diag Z]] ⪰ 0    and    exp tᵢ ≤ Zᵢᵢ.

A complex Z needs half as many unknowns and exponential cones as the real form of M would.

No `b_sparsity_pattern` is given. It turns on chordal decomposition, with which Moreau 0.4.1 returns
wrong values for these batches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

METHODS = "auto", "faer-1t"  # for its linear systems; which is faster depends on the problem


class MaxDet(NamedTuple):
    """Maximise logdet `matrix(h, X)` over Hermitian Xₖ ⪰ 0 with `slacks(h, X)` ≥ 0.

    Both functions are affine in X, which has the shape (blocks, side, side).
    """

    blocks: int
    side: int
    matrix: Callable[[Array, Array], Array]
    slacks: Callable[[Array, Array], Array]


def _lower(numbers: Array) -> Array:
    """A complex lower triangular matrix with a real diagonal, from a real square one."""
    return jnp.tril(numbers) + 1j * jnp.triu(numbers, 1).mT


def _hermitian(numbers: Array) -> Array:
    return _lower(numbers) + jnp.tril(_lower(numbers), -1).conj().mT


def _cone_entries(a: Array) -> Array:
    """A Hermitian matrix's real form, packed as Moreau packs a semidefinite cone."""
    real = jnp.block([[a.real, -a.imag], [a.imag, a.real]])
    rows, columns = np.tril_indices(len(real))
    return real[rows, columns] * np.where(rows == columns, 1, 2**0.5)


class MoreauMaxDet:
    """One solver for the batch `h`. All but Moreau's own calls is done here, off the clock."""

    def __init__(
        self, problem: MaxDet, h: np.ndarray, method: str, has_backward: bool = False
    ) -> None:
        import moreau

        self.problem, self.h = problem, h
        blocks = jnp.zeros((problem.blocks, problem.side, problem.side), complex)
        self.size, limits = len(problem.matrix(h[0], blocks)), len(problem.slacks(h[0], blocks))
        self.unknowns = blocks.size + self.size**2 + self.size
        dense, self.b = map(np.asarray, jax.jit(jax.vmap(self._affine_form))(h))
        self.rows, self.columns = np.nonzero(np.any(dense, axis=0))
        self.a = dense[:, self.rows, self.columns]
        self.q = np.zeros((len(h), self.unknowns))
        self.q[:, -self.size :] = -1

        are_scalars = problem.side == 1
        cones = moreau.Cones(
            num_nonneg_cones=limits + are_scalars * problem.blocks,
            num_exp_cones=self.size,
            psd_dims=[4 * self.size] + ([] if are_scalars else [2 * problem.side] * problem.blocks),
        )
        self.solver = moreau.CompiledSolver(
            n=self.unknowns,
            m=self.b.shape[1],
            P_row_offsets=np.zeros(self.unknowns + 1, int),
            P_col_indices=np.zeros(0, int),
            A_row_offsets=np.searchsorted(self.rows, np.arange(self.b.shape[1] + 1)),
            A_col_indices=self.columns,
            cones=cones,
            settings=moreau.Settings(
                device="cpu",
                batch_size=len(h),
                enable_grad=has_backward,
                ipm_settings=moreau.IPMSettings(direct_solve_method=method),
            ),
        )
        self.solver.setup(np.zeros((len(h), 0)), self.a)

    def _covariances(self, x: Array) -> Array:
        blocks, side = self.problem[:2]
        return _hermitian(x[: blocks * side**2].reshape(blocks, side, side))

    def _in_cones(self, h: Array, x: Array) -> Array:
        """b − Ax, where x holds the Xₖ, then Z, then t."""
        n, covariances = self.size, self._covariances(x)
        z, t = _lower(x[-n * (n + 1) : -n].reshape(n, n)), x[-n:]
        diagonal = jnp.diagonal(z).real
        joint = jnp.block(
            [[self.problem.matrix(h, covariances), z], [z.conj().T, jnp.diag(diagonal)]]
        )
        nonnegative, semidefinite = [self.problem.slacks(h, covariances)], [joint]
        if self.problem.side == 1:
            nonnegative.append(covariances.real.ravel())
        else:
            semidefinite.extend(covariances)
        exponential = jnp.stack([t, jnp.ones(n), diagonal], axis=1).ravel()
        return jnp.concatenate([*nonnegative, *map(_cone_entries, semidefinite), exponential])

    def _affine_form(self, h: Array) -> tuple[Array, Array]:
        """A and b."""
        origin = jnp.zeros(self.unknowns)
        return -jax.jacfwd(self._in_cones, 1)(h, origin), self._in_cones(h, origin)

    def _in_channels(self, by_a: np.ndarray) -> np.ndarray:
        """A gradient in h, from that in the stored entries of A. No b depends on h."""
        entries = jax.vmap(lambda h: self._affine_form(h)[0][self.rows, self.columns])
        return np.asarray(jax.jit(lambda h, by_a: jax.vjp(entries, h)[1](by_a)[0])(self.h, by_a))

    def solve(self) -> Any:
        return self.solver.solve(self.q, self.b)

    def values(self, solution: Any) -> np.ndarray:
        return -np.sum(self.q * solution.x, axis=1)

    def value_gradient(self, solution: Any) -> np.ndarray:
        """By the envelope theorem, from the multipliers. It needs no backward pass."""
        return self._in_channels(-solution.z[:, self.rows] * solution.x[:, self.columns])

    def backward(self) -> Any:
        """After a solve: the derivatives of the first entry of X."""
        return self.solver.backward(np.eye(1, self.unknowns).repeat(len(self.h), axis=0))

    def entry_gradient(self, derivatives: Any) -> np.ndarray:
        return self._in_channels(derivatives["dA_values"])
