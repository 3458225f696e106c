"""The whitened problem on which the peers work: unit noise, and a cap of I."""

from typing import NamedTuple, Self

import numpy as np

from .judge import Instances
from .matrices import adjoint, invert_lower


class Model(NamedTuple):
    channels: np.ndarray
    weights: np.ndarray
    offset: np.ndarray  # the objective at zero
    root: np.ndarray  # X = root Z rootᴴ

    @classmethod
    def of(cls, instances: Instances) -> Self:
        root = np.linalg.cholesky(instances.cap)[:, None]
        noise = np.linalg.cholesky(instances.noises)
        offset = np.sum(instances.weights * _logdet(noise)[:, None], axis=(1, 2))
        return cls(invert_lower(noise) @ instances.channels @ root, instances.weights, offset, root)

    def identities(self, count: int) -> np.ndarray:
        batch, *_, n = self.channels.shape
        return np.tile(np.eye(n, dtype=self.channels.dtype), (batch, count, 1, 1))

    def value_and_gradient(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = self.channels[:, None]
        received = h @ _running_sum(z)[:, :, None] @ adjoint(h) + np.eye(h.shape[-2])
        lower = np.linalg.cholesky(received)
        value = self.offset + np.sum(self.weights * _logdet(lower), axis=(1, 2))
        w = invert_lower(lower) @ h
        slopes = np.sum(self.weights[..., None, None] * (adjoint(w) @ w), axis=2)
        return value, _running_sum(slopes[:, ::-1])[:, ::-1]

    def unwhiten(self, z: np.ndarray) -> np.ndarray:
        return self.root @ z @ adjoint(self.root)


def _running_sum(a: np.ndarray) -> np.ndarray:
    # There are at most two terms, and `cumsum` is slow along a short axis.
    return a if a.shape[1] == 1 else np.stack([a[:, 0], a[:, 0] + a[:, 1]], axis=1)


def _logdet(lower: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.linalg.diagonal(lower).real).sum(axis=-1)
