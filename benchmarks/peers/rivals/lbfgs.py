"""L-BFGS on the factored form, vectorised over the batch.

Zₖ = L⁻¹UₖUₖᴴL⁻ᴴ with LLᴴ = ΣUₖUₖᴴ is feasible for every U, so there is no constraint and no
`eigh`. SciPy's L-BFGS-B would take one instance at a time, and spend its time on bookkeeping.
"""

from typing import NamedTuple

import numpy as np

from .line_search import Trial, backtrack
from .matrices import adjoint, flat, inner, invert_lower
from .model import Model

_MEMORY = 10
_TINY = 1e-300


class Pair(NamedTuple):
    s: np.ndarray
    y: np.ndarray
    rho: np.ndarray  # 1/⟨s, y⟩, or 0 to ignore the pair


class State(NamedTuple):
    at: Trial
    scale: np.ndarray
    pairs: tuple[Pair, ...]


def evaluate(model: Model, u: np.ndarray) -> Trial:
    """The last factor is the slack's. The gradient passes back through the Cholesky factor."""
    grams = u @ adjoint(u)
    inverse = invert_lower(np.linalg.cholesky(grams.sum(axis=1, keepdims=True)))
    v = inverse @ u
    z = v[:, :-1] @ adjoint(v[:, :-1])
    value, slopes = model.value_and_gradient(z)
    n = u.shape[-1]
    turn = np.sum(slopes @ z, axis=1, keepdims=True) * (np.tri(n) - np.eye(n) / 2)
    pull = -(turn + adjoint(turn)) @ v
    pull[:, :-1] += slopes @ v[:, :-1]
    return Trial(u, value, 2 * adjoint(inverse) @ pull, z)


def _direction(state: State) -> np.ndarray:
    """The two-loop recursion."""
    gradient = state.at.gradient
    q, shares = -flat(gradient), []
    for s, y, rho in reversed(state.pairs):
        shares.append(rho * np.vecdot(s, q))
        q -= shares[-1][:, None] * y
    q *= state.scale[:, None]
    for (s, y, rho), share in zip(state.pairs, reversed(shares), strict=True):
        q += (share - rho * np.vecdot(y, q))[:, None] * s
    return q.view(gradient.dtype).reshape(gradient.shape)


class FactoredLBFGS:
    """For the private and the common problem."""

    def start(self, model: Model) -> State:
        at = evaluate(model, model.identities(model.weights.shape[1] + 1))
        size = inner(at.point, at.point) / np.maximum(inner(at.gradient, at.gradient), _TINY)
        return State(at, np.sqrt(size) / 2, ())

    def step(self, model: Model, state: State) -> State:
        old = state.at
        new = backtrack(evaluate, model, old, _direction(state), old.value)
        s, y = flat(new.point - old.point), flat(new.gradient - old.gradient)
        sy, yy = np.vecdot(s, y), np.maximum(np.vecdot(y, y), _TINY)
        curved = sy > 1e-12 * yy
        pair = Pair(s, y, curved / np.where(curved, sy, 1))
        # Without positive curvature the step was too short, and the old pairs would keep it so.
        kept = (p._replace(rho=p.rho * curved) for p in state.pairs[1 - _MEMORY :])
        return State(new, np.where(curved, sy / yy, 2 * state.scale), (*kept, pair))
