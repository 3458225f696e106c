"""The generalised Brascamp–Lieb problem."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._form.arguments import (
    MATRIX,
    POSITIVE,
    SEMIDEFINITE,
    at_least,
    convert,
    require_shape,
)
from ..._form.checked import Argument, Check
from ..._form.form import Expansion, Form, Input, Point, Term
from ..._form.problem import FixedPoint, Problem, Roots
from ..._form.sets import Partition
from ..._linalg import (
    adjoint,
    eigh,
    eye,
    gram,
    has_full_rank,
    hermitian,
    matmul,
    semidefinite_root,
    squared_norm,
    total,
    whitener,
)
from ..._runtime.tracing import standard_settings
from .exact_dca import exact_dca


def _length(name: str, sequence: Any) -> int:
    if not hasattr(sequence, "__len__") or len(sequence) == 0:
        raise ValueError(f"{name} must be a non-empty sequence of matrices")
    return len(sequence)


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class BrascampLieb(Problem):
    """Minimise −Σᵢ βᵢ logdet Xᵢ + Σⱼ αⱼ logdet(Σᵢ AᵢⱼXᵢAᵢⱼᴴ + ρI) over 0 ⪯ Xᵢ ⪯ Cᵢ.

    The problem is geodesically convex, so a KKT point is a global minimum.

    Args:
        maps: `maps[i][j]` is Aᵢⱼ, of shape (mⱼ, nᵢ). The sizes may all differ.
        caps: `caps[i]` is Cᵢ, nᵢ×nᵢ; positive definite wherever βᵢ > 0.
        alpha, beta: non-negative weights, one for each j and one for each i.
        rho: ρ > 0. For the classical constant, see `brascamp_lieb_constant`.

    >>> import dcprox_jax as dc
    >>> problem = dc.BrascampLieb([[[[1.0]]]], [[[4.0]]], alpha=[2.0], beta=[1.0], rho=0.5)
    >>> print(f"{dc.solve(problem).x[0][0, 0]:.4f}")
    0.5000
    """

    maps: tuple[tuple[Array, ...], ...]
    caps: tuple[Array, ...]
    alpha: Array
    beta: Array
    rho: Array
    _has_fixed_point = True

    def __init__(self, maps: Any, caps: Any, alpha: Any, beta: Any, rho: Any) -> None:
        p, q = _length("maps", maps), _length("maps[0]", maps[0])
        if _length("caps", caps) != p:
            raise ValueError(f"caps must have {p} entries, one for each row of maps")
        for i in range(p):
            if _length(f"maps[{i}]", maps[i]) != q:
                raise ValueError(f"maps[{i}] must have {q} entries, as maps[0] does")
        named = {f"maps[{i}][{j}]": maps[i][j] for i in range(p) for j in range(q)}
        named |= {f"caps[{i}]": caps[i] for i in range(p)}
        arrays = convert(named, {"alpha": alpha, "beta": beta, "rho": rho})
        caps = tuple(arrays[f"caps[{i}]"] for i in range(p))
        maps = tuple(tuple(arrays[f"maps[{i}][{j}]"] for j in range(q)) for i in range(p))
        for i, cap in enumerate(caps):
            n = cap.shape[-1]
            require_shape(f"caps[{i}]", cap, (n, n), "(square)")
            for j, first in enumerate(maps[0]):
                reason = f"to match the rows of maps[0][{j}] and the size of caps[{i}]"
                require_shape(f"maps[{i}][{j}]", maps[i][j], (first.shape[-2], n), reason)
        require_shape("alpha", arrays["alpha"], (q,), "(one for each column of maps)")
        require_shape("beta", arrays["beta"], (p,), "(one for each row of maps)")
        weights = {name: arrays[name] for name in ("alpha", "beta", "rho")}
        self._store(maps=maps, caps=caps, **weights)

    @standard_settings
    def objective(self, x: Any) -> Array:
        x = [hermitian(jnp.asarray(block)) for block in x]
        value = jnp.zeros_like(self.rho)
        for i, block in enumerate(x):
            logdet = whitener(jnp.where(self.beta[i] > 0, block, eye(block)))[1]
            value -= self.beta[i] * jnp.where(jnp.isnan(logdet), -jnp.inf, logdet)
        for j, column in enumerate(zip(*self.maps, strict=True)):
            seen = total([matmul(a, z, adjoint(a)) for a, z in zip(column, x, strict=True)])
            value += self.alpha[j] * whitener(hermitian(seen) + self.rho * eye(seen))[1]
        return value

    def _arguments(self) -> list[Argument]:
        rows, columns = range(len(self.maps)), range(len(self.maps[0]))
        return [
            *(Argument(f"maps[{i}][{j}]", MATRIX) for i in rows for j in columns),
            *(Argument(f"caps[{i}]", SEMIDEFINITE) for i in rows),
            Argument("alpha", at_least(0, ndim=1)),
            Argument("beta", at_least(0, ndim=1)),
            Argument("rho", POSITIVE),
        ]

    def _joint_checks(self) -> list[Check]:
        return [
            Check(
                f"{{}} is singular, so with beta[{i}] > 0 the objective is +inf",
                [f"caps[{i}]"],
                (self.beta[i] == 0) | has_full_rank((cap + cap.conj().mT) / 2),
            )
            for i, cap in enumerate(self.caps)
        ]

    def _whiten(self) -> tuple[Form, Roots]:
        roots = [semidefinite_root(hermitian(cap)) for cap in self.caps]
        terms, offset = [], jnp.zeros_like(self.rho)
        for i, cap in enumerate(self.caps):
            # A block with no weight may be singular; a base keeps 0 · logdet finite.
            idle = self.beta[i] == 0
            terms.append(Term(-self.beta[i], idle * eye(cap), (Input(eye(cap), i, (0,)),)))
            offset -= self.beta[i] * whitener(jnp.where(idle, eye(cap), hermitian(cap)))[1]
        for j, column in enumerate(zip(*self.maps, strict=True)):
            inputs = tuple(
                Input(matmul(a, root.forward) * (1 / jnp.sqrt(self.rho)), i, (0,))
                for i, (a, root) in enumerate(zip(column, roots, strict=True))
            )
            terms.append(Term(self.alpha[j], eye(column[0]), inputs))
            offset += self.alpha[j] * len(column[0]) * jnp.log(self.rho)
        form = Form((Partition(2),) * len(roots), tuple(terms), offset)
        return form, tuple((root, root) for root in roots)

    def _slacks(self, x: tuple[Array, ...]) -> list[tuple[Array, Array]]:
        return [(z, cap) for u, cap in zip(x, self.caps, strict=True) for z in (u, cap - u)]

    def _sizes(self) -> list[list[int]]:
        return [[cap.shape[-1]] for cap in self.caps]

    def _pack(self, variables: Sequence[Sequence[Array]]) -> tuple[Array, ...]:
        return tuple(block for (block,) in variables)

    def _pack_multipliers(self, multipliers: Point) -> Point:
        return multipliers

    def _start(self, form: Form, index: Array) -> Point:
        return tuple((eye(cap) * 0.5**0.5,) * 2 for cap in self.caps)

    def _fixed_point(self, form: Form) -> FixedPoint:
        return exact_dca(self.beta, form.terms[len(self.caps) :])

    def _lower_bound(self, local: Expansion) -> Array:
        """The tangent along geodesics, over a box that holds the minimiser (docs/bounds.md)."""
        bound, p = local.value, len(self.caps)
        for i, (factor, _) in enumerate(local.point):
            squares, turn = eigh(gram(adjoint(factor)))
            columns = matmul(factor, turn)
            tangent = total([slope.between(columns, columns) for slope in local.slopes(i)])
            terms = local.form.terms[p:]
            steepest = total([t.weight * squared_norm(t.inputs[i].matrix) for t in terms])
            depth = jnp.log(jnp.maximum(steepest / self.beta[i], 1))
            rising = jnp.sum(jnp.maximum(eigh(tangent)[0], 0))
            logs = jnp.log(squared_norm(columns, 0))
            loss = jnp.sum(jnp.real(jnp.diagonal(tangent)) * logs) + rising * depth
            # A block with no weight is best at zero, and the objective is concave in it.
            idle_loss = steepest * jnp.sum(squares)
            bound -= jnp.where(self.beta[i] > 0, loss, idle_loss)
        return jnp.fmax(bound, 0)
