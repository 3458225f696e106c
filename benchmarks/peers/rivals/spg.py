"""Spectral projected gradient for the private problem, vectorised over the batch."""

from typing import NamedTuple

import numpy as np

from .line_search import Trial, backtrack
from .matrices import clip_spectrum, inner, scaled
from .model import Model

_MEMORY = 10
_SHORTEST, _LONGEST = 1e-12, 1e8


class State(NamedTuple):
    at: Trial
    length: np.ndarray
    recent: np.ndarray  # the values that the nonmonotone line search may return to


def _evaluate(model: Model, z: np.ndarray) -> Trial:
    return Trial(z, *model.value_and_gradient(z), z)


class SpectralProjectedGradient:
    """Barzilai–Borwein steps with a nonmonotone line search: one `eigh` a step."""

    def start(self, model: Model) -> State:
        at = _evaluate(model, model.identities(1) / 2)
        length = 1 / np.maximum(np.abs(at.gradient).max(axis=(1, 2, 3)), 1 / _LONGEST)
        return State(at, length, np.repeat(at.value[:, None], _MEMORY, axis=1))

    def step(self, model: Model, state: State) -> State:
        old = state.at
        direction = clip_spectrum(old.z - scaled(state.length, old.gradient)) - old.z
        new = backtrack(_evaluate, model, old, direction, state.recent.max(axis=1))
        s, y = new.z - old.z, new.gradient - old.gradient
        curvature = inner(s, y)
        spectral = inner(s, s) / np.where(curvature > 0, curvature, 1)
        # The textbook jumps to the longest step at negative curvature, and backtracks for longer.
        length = np.where(curvature > 0, spectral, 10 * state.length)
        recent = np.column_stack([state.recent[:, 1:], new.value])
        return State(new, length.clip(_SHORTEST, _LONGEST), recent)
