"""A mean value theorem for two log-determinants, and the bound on a sum of them that it gives.

Let ℓₖ(Z) = logdet(I + HₖZHₖᴴ) for k = 1, 2, with the gradient Jₖ, and let 0 ⪯ Z ⪯ I. For any other
Z* in that interval there are one matrix Δ and one number e ≥ 0 such that, for both k,

    ℓₖ(Z*) − ℓₖ(Z) = ⟨Jₖ, Δ⟩ + e,    −L ⪯ Δ ⪯ U,    Δ ⪯ Z* − Z.

Let J be the mean of the two gradients, FFᴴ = Z, SSᴴ = I − Z and ψ(x) = log(1 + x)/x. With g at
least 1 + ‖HₖF‖² for both k, the ends are

    L = gFψ(g(I − FᴴJF) − I)Fᴴ,    U = Sψ(SᴴJS)Sᴴ.

So a weighted sum of ℓ₁ and ℓ₂ changes by ⟨R, Δ⟩ + ce, where R is its gradient and c the sum of its
weights. For c ≥ 0 the sum therefore lies above a linear function of Δ, although it is not convex.
docs/how/proofs.md proves all of this. `channels` holds H₁ and H₂, of shape (2, rx, n).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._linalg import (
    adjoint,
    all_rows,
    beside,
    eigh,
    epsilon,
    eye,
    gram,
    in_a_row,
    matmul,
    row_whitener,
    squared_norm,
)

_MARGIN = 2  # by which the shift exceeds its estimate. From 1 to 2 makes little difference
ROUNDING_ERRORS = 4  # allowed for in each summand, as in `_logdet/standard/form.py`


class Gradient(NamedTuple):
    """R = Σ weightᵢ · vᵢᴴvᵢ over rows vᵢ. At a high gain, the sum would lose half the digits."""

    weights: Array  # (rows,)
    rows: Array  # (rows, n)

    @classmethod
    def of(cls, weights: Array | float, rows: Array) -> Self:
        """Σ weightₖ · VₖᴴVₖ, for one matrix V or a stack of them."""
        weights = jnp.asarray(weights, rows.real.dtype)[..., None]
        return cls(
            jnp.broadcast_to(weights, rows.shape[:-1]).ravel(), rows.reshape(-1, rows.shape[-1])
        )

    def plus(self, other: Self) -> Self:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)

    def between(self, columns: Array) -> Array:
        """CᴴRC."""
        images = matmul(self.rows, columns)
        return matmul(adjoint(images) * self.weights, images)

    def size(self, columns: Array) -> Array:
        """The trace of CᴴRC if no weight were negative. Rounding errors are in proportion to it."""
        return jnp.sum(jnp.abs(self.weights) * squared_norm(matmul(self.rows, columns), 1))


def expanded(channels: Array, factor: Array) -> tuple[Array, Array]:
    """Each ℓₖ at Z = FFᴴ, and a stack of Vₖ with Jₖ = VₖᴴVₖ. The factor F may be wide."""
    w, logdets = row_whitener(beside([eye(channels), matmul(channels, factor)]))
    return logdets, matmul(w, channels)


class Shift(NamedTuple):
    """The caller may take ε · `gradient` off R, for any ε up to `most`, by giving up ε · `price`.

    L grows with the gain, and would multiply the error in R. The shift outweighs that error, so
    the worst Δ is never at −L. ⟨`gradient`, Z⟩ should be about 1 in each direction with a high SNR.
    """

    gradient: Gradient
    price: Array
    most: Array


def _psi(x: Array) -> Array:
    x = jnp.maximum(x, epsilon(x))
    return jnp.log1p(x) / x


class Interval(NamedTuple):
    """−L ⪯ Δ ⪯ U, with L = AaAᴴ and U = BbBᴴ for diagonal a and b. Here AAᴴ = Z."""

    columns: Array  # (2, n, n): A and B
    lengths: Array  # (2, n): the diagonals of a and b

    @classmethod
    def at(cls, channels: Array, whitened: Array, factors: Array) -> Self:
        """`factors` holds square F and S, and `whitened` is from `expanded` at Z = FFᴴ."""
        values, modes = eigh(gram(adjoint(matmul(all_rows(whitened), factors))) / 2)
        gain = 1 + jnp.max(squared_norm(matmul(channels, factors[0]), (1, 2)))
        # L falls as this grows, so its rounding error is taken off.
        left = 1 - values[0] - ROUNDING_ERRORS * epsilon(gain) * jnp.sqrt(gain)
        lengths = jnp.stack([gain * _psi(gain * left - 1), _psi(values[1])])
        return cls(matmul(factors, modes), lengths)

    def largest_decrease(self, gradient: Gradient, shift: Shift) -> Array:
        """A bound on −⟨R, Δ⟩, with the price of any shift and an allowance for rounding.

        In the coordinates where L + U = I, the worst Δ is −L on the eigenvectors of R with positive
        eigenvalues, and U on the others. So the bound is a sum in which nothing cancels.
        """
        ends = in_a_row(self.columns * jnp.sqrt(self.lengths)[:, None])
        white = matmul(row_whitener(ends)[0], ends)
        root = matmul(ends, adjoint(white))
        matrix, slope = gradient.between(root), shift.gradient.between(root)

        def shifted(amount: Array, _: None) -> tuple[Array, Array]:
            values, vectors = eigh(matrix - amount * slope)
            below, above = jnp.split(squared_norm(matmul(adjoint(vectors), white), ()), 2, axis=1)
            fall = jnp.sum(jnp.maximum(values[:, None] * below, -values[:, None] * above))
            excess = jnp.sum(jnp.maximum(values, 0)[:, None] * below / self.lengths[0])
            return jnp.minimum(_MARGIN * excess, shift.most), fall + amount * shift.price

        # A first pass with no shift shows how much is needed.
        _, falls = jax.lax.scan(shifted, jnp.zeros_like(shift.most), length=2)
        return jnp.nanmin(falls) + ROUNDING_ERRORS * epsilon(falls) * gradient.size(root)
