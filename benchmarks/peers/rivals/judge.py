"""The one objective that judges every answer, written straight from its definition."""

from typing import Any, NamedTuple, Self

import numpy as np

from .matrices import adjoint

_FEASIBLE = 1e-10


class Instances(NamedTuple):
    """Broadcast problems: Σ weights[d, k] logdet(noises[k] + channels[k] Sᵈ channels[k]ᴴ).

    An answer `x` stacks X, or X and Y, on axis 1, and Sᵈ is their running sum: X, then X + Y.
    """

    channels: np.ndarray  # (batch, receiver, m, n)
    noises: np.ndarray  # (batch, receiver, m, m)
    cap: np.ndarray  # (batch, n, n)
    weights: np.ndarray  # (batch, variable, receiver)

    @classmethod
    def of(cls, problem: Any) -> Self:
        """The data of a private or common problem whose arrays all have its batch shape."""
        in_channel_form = problem.h1 is not None
        pair = (problem.h1, problem.h2) if in_channel_form else (problem.sigma1, problem.sigma2)
        given = stack(pair)
        eye = np.broadcast_to(np.eye(given.shape[-2]), (*given.shape[:-1], given.shape[-2]))
        weights = [[-np.ones_like(problem.lam), problem.lam]]
        if hasattr(problem, "alpha"):
            weights.append([problem.alpha, -problem.beta])
        return cls(
            *((given, eye) if in_channel_form else (eye, given)),
            stack(problem.cap)[:, 0],
            np.moveaxis(np.reshape(weights, (len(weights), 2, -1)), -1, 0),
        )

    def objective(self, x: np.ndarray) -> np.ndarray:
        """The value of each answer, or +inf if it is infeasible beyond rounding."""
        finite = np.isfinite(x).all(axis=(1, 2, 3))
        x = np.where(finite[:, None, None, None], x, 0)
        sums = np.cumsum(x, axis=1)
        h = self.channels[:, None]
        received = self.noises[:, None] + h @ sums[:, :, None] @ adjoint(h)
        value = np.sum(self.weights * np.linalg.slogdet(received).logabsdet, axis=(1, 2))

        slacks = np.concatenate([x, self.cap[:, None] - sums[:, -1:]], axis=1)
        asymmetry = np.abs(x - adjoint(x)).max(axis=(1, 2, 3))
        violation = np.maximum(-np.linalg.eigvalsh(slacks).min(axis=(1, 2)), asymmetry)
        feasible = violation <= _FEASIBLE * np.linalg.eigvalsh(self.cap)[:, -1]
        return np.where(finite & feasible, value, np.inf)


def stack(matrices: Any) -> np.ndarray:
    """A matrix or a tuple of them, batched or not, with shape (batch, count, rows, columns)."""
    stacked = np.stack(matrices if isinstance(matrices, tuple) else [matrices], axis=-3)
    return stacked.reshape(-1, *stacked.shape[-3:])


def excess(value: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Relative to the best value, or to 1 if that is smaller: a minimum is often exactly 0."""
    return (value - best) / np.maximum(np.abs(best), 1)
