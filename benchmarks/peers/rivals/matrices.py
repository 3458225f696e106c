"""Linear algebra on stacks of matrices."""

from typing import TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

_SMALLEST_SPLIT = 24


def take(tree: Tree, rows: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda array: array[rows], tree)


def adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().mT


def flat(a: np.ndarray) -> np.ndarray:
    """Each instance's entries as one real vector."""
    return np.ascontiguousarray(a).reshape(len(a), -1).view(np.float64)


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vecdot(flat(a), flat(b))


def scaled(factor: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Each instance times its own number."""
    return factor.reshape(-1, *[1] * (a.ndim - 1)) * a


def clip_spectrum(a: np.ndarray) -> np.ndarray:
    """The nearest Z with 0 ⪯ Z ⪯ I."""
    values, vectors = np.linalg.eigh(a)
    return (vectors * values.clip(0, 1)[..., None, :]) @ adjoint(vectors)


def invert_lower(lower: np.ndarray) -> np.ndarray:
    """By blocks, since NumPy has no triangular inverse and its general one is far slower."""
    if lower.shape[-1] < _SMALLEST_SPLIT:
        return np.linalg.inv(lower)
    k = lower.shape[-1] // 2
    inverse = np.zeros_like(lower)
    first = inverse[..., :k, :k] = invert_lower(lower[..., :k, :k])
    second = inverse[..., k:, k:] = invert_lower(lower[..., k:, k:])
    inverse[..., k:, :k] = -second @ lower[..., k:, :k] @ first
    return inverse
