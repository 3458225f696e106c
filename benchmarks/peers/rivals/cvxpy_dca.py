"""DCA around CVXPY for the private problem: what most users write today."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .line_search import Trial
from .matrices import adjoint, clip_spectrum
from .model import Model

_LOOSEST, _TIGHTEST = 1e-4, 1e-9


class State(NamedTuple):
    at: Trial
    floor: np.ndarray
    basis: np.ndarray
    eps: np.ndarray


class CvxpyDCA:
    """One instance at a time, with an invertible first channel.

    The subproblem is: minimise −logdet U + ⟨A, U⟩ over diag(floor) ⪯ U ⪯ I, in coordinates where
    C + Σ₁ = I and Σ₁ is diagonal. It is well scaled, and it is parametrised (DPP), so it is
    canonicalised once, here and off the clock, for all instances of a size.

    Args:
        solver: "SCS" or "CLARABEL".
        limit: the most seconds for one subproblem, which the race cannot interrupt.
        follow: whether to start each instance from the last one's answer, as along a boundary.
    """

    def __init__(
        self, n: int, is_complex: bool, solver: str, limit: float, follow: bool = False
    ) -> None:
        self._solver, self._limit, self._follow = solver, limit, follow
        self._last: np.ndarray | None = None
        self._u = cp.Variable((n, n), **{"hermitian" if is_complex else "symmetric": True})
        self._floor = cp.Parameter(n)
        parts = [cp.real(self._u), cp.imag(self._u)] if is_complex else [self._u]
        self._slope = [cp.Parameter((n, n)) for _ in parts]
        linear = sum(cp.sum(cp.multiply(*pair)) for pair in zip(self._slope, parts, strict=True))
        limits = [self._u >> cp.diag(self._floor), self._u << np.eye(n)]
        self._problem = cp.Problem(cp.Minimize(linear - cp.log_det(self._u)), limits)
        self._set(np.zeros(n), np.eye(n))
        self._problem.get_problem_data(solver, enforce_dpp=True)

    def _set(self, floor: np.ndarray, slope: np.ndarray) -> None:
        self._floor.value = floor
        for parameter, part in zip(self._slope, (slope.real, slope.imag), strict=False):
            parameter.value = part

    def _options(self, eps: float) -> dict[str, Any]:
        if self._solver == cp.SCS:
            return {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": self._limit}
        return {"time_limit": self._limit}

    def start(self, model: Model) -> State:
        h = model.channels[:, 0]
        gains, vectors = np.linalg.eigh(adjoint(h) @ h)
        floor = 1 / (1 + gains)
        basis = vectors / np.sqrt(1 - floor)[:, None]  # Z = basis (U − diag(floor)) basisᴴ
        z = model.identities(1) / 2 if self._last is None else self._last
        return State(Trial(z, *model.value_and_gradient(z), z), floor, basis, np.array([_LOOSEST]))

    def step(self, model: Model, state: State) -> State:
        (floor,), (basis,), (eps,) = state.floor, state.basis, state.eps
        h, lam = model.channels[0, 1], model.weights[0, 0, 1]
        received = np.eye(len(h)) + h @ state.at.z[0, 0] @ adjoint(h)
        self._set(floor, lam * adjoint(h @ basis) @ np.linalg.solve(received, h @ basis))
        try:
            with warnings.catch_warnings(action="ignore"):  # an inexact answer is judged later
                self._problem.solve(self._solver, warm_start=True, **self._options(eps))
        except cp.SolverError:
            return state
        if self._u.value is None:
            return state
        z = clip_spectrum(basis @ (self._u.value - np.diag(floor)) @ adjoint(basis))[None, None]
        at = Trial(z, *model.value_and_gradient(z), z)
        self._last = z if self._follow else None
        # Early subproblems need little accuracy, so SCS's tolerance follows the progress.
        progress = (state.at.value - at.value) / np.maximum(np.abs(at.value), 1)
        eps = np.where(progress > 0, np.minimum(eps, progress / 100), eps / 10)
        return state._replace(at=at, eps=np.maximum(eps, _TIGHTEST))
