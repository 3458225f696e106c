"""The generalised Brascamp–Lieb problem."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.arguments import (
    MATRIX,
    POSITIVE,
    SEMIDEFINITE,
    at_least,
    convert,
    require_shape,
)
from dcprox_jax._inputs.checked import Argument, Check
from dcprox_jax._linalg import (
    add_up,
    adjoint,
    congruence,
    eigh,
    eye,
    gram,
    grouped,
    has_full_rank,
    hermitian,
    matmul,
    namespace,
    semidefinite_root,
    squared_norm,
    take,
    total,
    whitener,
)
from dcprox_jax._logdet.problem import FixedPoint, Place, Problem, Roots
from dcprox_jax._logdet.standard.form import Expansion, Form, Terms
from dcprox_jax._logdet.standard.sets import Partition, Point
from dcprox_jax._logdet.standard.wiring import Maps, Wiring
from dcprox_jax._runtime.tracing import standard_settings

from .solver.exact_dca import exact_dca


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

    def _blocks_by_size(self) -> list[list[int]]:
        return grouped(range(len(self.caps)), lambda i: self.caps[i].shape[-1])

    def _stacked_blocks(self) -> list[tuple[Any, Any]]:
        """The weights and Hermitian caps of each stack of blocks, in NumPy or JAX."""
        stack = namespace(self.beta).stack
        return [
            (take(self.beta, np.array(group)), hermitian(stack([self.caps[i] for i in group])))
            for group in self._blocks_by_size()
        ]

    def _stacked_terms(self) -> list[tuple[Array, list[Array]]]:
        """The weights of each stack of concave terms, and its maps from each stack of blocks."""

        def maps(columns: list[int], rows: list[int]) -> Array:
            flat = jnp.stack([self.maps[i][j] for j in columns for i in rows])
            return flat.reshape(len(columns), len(rows), *flat.shape[1:])

        return [
            (take(self.alpha, np.array(group)), [maps(group, i) for i in self._blocks_by_size()])
            for group in grouped(range(len(self.maps[0])), lambda j: self.maps[0][j].shape[-2])
        ]

    @standard_settings
    def objective(self, x: Any) -> Array:
        stacks = [hermitian(z[:, 0]) for z in self._unpack(list(map(jnp.asarray, x)))]
        value = jnp.zeros_like(self.rho)
        for (beta, _), z in zip(self._stacked_blocks(), stacks, strict=True):
            logdet = whitener(jnp.where(beta[:, None, None] > 0, z, eye(z)))[1]
            value -= jnp.sum(beta * jnp.where(jnp.isnan(logdet), -jnp.inf, logdet))
        for alpha, maps in self._stacked_terms():
            received = total(add_up(piece, 1) for piece in map(congruence, maps, stacks))
            value += jnp.sum(alpha * whitener(hermitian(received) + self.rho * eye(received))[1])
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
        complaint = "{} is singular, so with its beta above 0 the objective is +inf"
        return [
            Check(complaint, [f"caps[{i}]" for i in group], (beta == 0) | has_full_rank(caps))
            for group, (beta, caps) in zip(
                self._blocks_by_size(), self._stacked_blocks(), strict=True
            )
        ]

    def _whiten(self) -> tuple[Form, Roots]:
        """Each Xᵢ and its slack Cᵢ − Xᵢ make one set. The terms −βᵢ logdet Xᵢ come first."""
        sets, roots, terms, offset = [], [], [], jnp.zeros_like(self.rho)
        for stack, (beta, caps) in enumerate(self._stacked_blocks()):
            sets.append(Partition(len(caps), 2, caps.shape[-1]))
            roots.append(semidefinite_root(caps[:, None]))
            wiring = Wiring(stack, (len(caps), 2), 2 * np.arange(len(caps))[:, None])
            identities = Maps(jnp.broadcast_to(eye(caps), caps[:, None].shape), wiring)
            # A block with no weight may be singular; a base keeps 0 · logdet finite.
            is_unweighted = beta[:, None, None] == 0
            terms.append(Terms(-beta, is_unweighted * eye(caps), (identities,)))
            offset -= jnp.sum(beta * whitener(jnp.where(is_unweighted, eye(caps), caps))[1])
        for alpha, stacks in self._stacked_terms():
            maps = []
            for stack, (a, root) in enumerate(zip(stacks, roots, strict=True)):
                places = np.broadcast_to(2 * np.arange(a.shape[1]), a.shape[:2])
                whitened = matmul(a, root.forward[:, 0]) * (1 / jnp.sqrt(self.rho))
                maps.append(Maps(whitened, Wiring(stack, (a.shape[1], 2), places)))
            terms.append(Terms(alpha, eye(stacks[0]), tuple(maps)))
            offset += jnp.sum(alpha) * stacks[0].shape[-2] * jnp.log(self.rho)
        return Form(tuple(sets), tuple(terms), offset), tuple(roots)

    def _slacks(self, x: tuple[Array, ...]) -> list[tuple[Array, Array]]:
        pairs = zip(self._unpack(x), self._stacked_blocks(), strict=True)
        return [(jnp.stack([z[:, 0], caps - z[:, 0]]), caps) for z, (_, caps) in pairs]

    def _places(self) -> tuple[Place, ...]:
        places = {
            i: Place(stack, index, 0, self.caps[i].shape[-1])
            for stack, group in enumerate(self._blocks_by_size())
            for index, i in enumerate(group)
        }
        return tuple(places[i] for i in range(len(places)))

    def _pack_multipliers(self, multipliers: Point) -> tuple[Point, ...]:
        return tuple(tuple(multipliers[place.stack][place.index]) for place in self._places())

    def _start(self, form: Form, index: Array | None) -> Point:
        return tuple(
            jnp.broadcast_to(0.5**0.5 * jnp.eye(n, dtype=self._dtype), (sets, blocks, n, n))
            for sets, blocks, n in form.shapes
        )

    def _fixed_point(self, form: Form) -> FixedPoint:
        convex = len(form.sets)
        return exact_dca([-terms.weight for terms in form.terms[:convex]], form.terms[convex:])

    def _lower_bound(self, local: Expansion) -> Array:
        """The tangent along geodesics at Z, minimised over ℓI ⪯ X ⪯ I, where the minimiser lies.

        With S = Z^½ ∇f Z^½ for each block, and 1/ℓ = max(1, Σⱼ αⱼ‖Aⱼ‖²/β), docs/how/proofs.md shows

            min f ≥ f(Z) − Σ [⟨S, log Z⟩ + tr(S)₊ log(1/ℓ)].
        """
        bound, form = local.value, local.form
        for stack, (factors, summands) in enumerate(
            zip(form.variables(local.point), local.gradient_terms(), strict=True)
        ):
            squares, rotation = eigh(gram(adjoint(factors)))
            columns = matmul(factors, rotation)
            pairs = ((term, term.images(columns)) for term in summands)
            tangent = total(term.between(term.weight, image, image) for term, image in pairs)[:, 0]
            gain_bound = total(
                jnp.sum(t.weight[:, None] * squared_norm(t.maps[stack].matrices, (2, 3)), axis=0)
                for t in form.terms[len(form.sets) :]
            )
            beta = -form.terms[stack].weight
            log_range = jnp.log(jnp.maximum(gain_bound / beta, 1))
            positive_part = jnp.sum(jnp.maximum(eigh(tangent)[0], 0), axis=1)
            logs = jnp.log(squared_norm(columns[:, 0], 1))
            loss = (
                jnp.sum(jnp.real(jnp.linalg.diagonal(tangent)) * logs, axis=1)
                + positive_part * log_range
            )
            # A block with no weight is best at zero, and the objective is concave in it.
            unweighted_loss = gain_bound * jnp.sum(squares, axis=(1, 2))
            bound -= jnp.sum(jnp.where(beta > 0, loss, unweighted_loss))
        return jnp.fmax(bound, 0)
