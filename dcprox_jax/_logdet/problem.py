"""What a problem tells the methods. A new problem subclasses `Problem` and edits no method.

"Whitening" is the change of variables X = RZRᴴ that turns each cap or budget into I or 1, and so
gives the standard form of `standard/form.py`. There the variables are held in "stacks": arrays of
shape (sets, blocks, n, n), one for each shape of constraint set.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
from jax import Array

from dcprox_jax._inputs.checked import Checked
from dcprox_jax._linalg import Root, grouped

from .conic.form import Conic
from .standard.form import Expansion, Form
from .standard.sets import Point

Roots = tuple[Root, ...]  # for each stack, from whitened coordinates back to the caller's


@dataclasses.dataclass(frozen=True, order=True)
class Place:
    """Where one of the caller's variables is among the stacks, and its size."""

    stack: int
    index: int  # of its set in that stack
    block: int  # within that set
    size: int

    def within(self, stacks: Point) -> Array:
        return stacks[self.stack][self.index, self.block]


class Jacobian(NamedTuple):
    """The derivative J of a map T, as a product BA.

    A Newton step needs only AB, which has the eigenvalues of J and can be symmetric when J is not.
    """

    change: Any  # A(T(x) − x)
    leave: Callable[[Any], Any]  # y ↦ By
    round_trip: Callable[[Any], Any]  # y ↦ ABy, in single precision
    is_symmetric: bool = True  # whether AB is, near the fixed point, with eigenvalues from 0 to 1


class Sweep(NamedTuple):
    """One application of a fixed-point map T, at x."""

    image: chex.ArrayTree  # T(x)
    merit: Array  # a function of x that plain iteration lowers; a Newton step must lower it too,
    allowance: Array  # or raise it by no more than this rounding error
    error: Array  # an estimate of the KKT residual
    jacobian: Callable[[], Jacobian]
    primal: chex.ArrayTree  # what `FixedPoint.point` needs


class FixedPoint(NamedTuple):
    """A problem's own closed-form iteration x ← T(x), which `factored/fixed_point.py` speeds up."""

    start: chex.ArrayTree  # of Hermitian matrices
    apply: Callable[[Any], Sweep]
    point: Callable[[Any], Point]  # a feasible point from a sweep's `primal`
    patience: Array | int  # when more sweeps than this remain, Newton's method is faster
    least_error: Array | float = 0  # below which a sweep's `error` is only rounding


STARTS_IF_NOT_CONVEX = 8


class ConicShape(NamedTuple):
    """What decides whether a problem is solved in conic form."""

    unknowns: int  # in a Newton step
    term_entries: int  # of all the matrices inside its log-determinants
    has_standard_form: bool
    has_linear_limits: bool


class Embedding(Protocol):
    """A problem in conic form, whose one matrix Z holds all the variables and slacks."""

    form: Conic

    def matrix(self, x: Any) -> Array:
        """Z for the caller's variables, with zero slacks."""

    def variables(self, matrix: Array) -> Any:
        """`Solution.x`, from Z."""

    def multipliers(self, matrix: Array, limits: Array) -> Any:
        """`Solution.multipliers`, from those of Z ⪰ 0 and of the limits."""


def _on_device(a: Any) -> Array:
    """Unlike `jnp.asarray`, this compiles nothing."""
    return a if isinstance(a, Array) else jax.device_put(a)


class Problem(Checked):
    """An instance, or a batch of them."""

    _has_fixed_point: ClassVar[bool] = False
    _sweep_cost: ClassVar[int] = (
        1  # the time of its fixed-point iteration; `PrivateBroadcast` has 1
    )
    _may_have_saddles: ClassVar[bool] = False  # at which a descent could stop

    def _store(self, **fields: Any) -> None:
        super()._store(**fields)
        arrays = {name: field for name, field in fields.items() if name not in self._static}
        vars(self).update(jax.tree.map(_on_device, arrays))

    def __repr__(self) -> str:
        def show(leaf: Any) -> str:
            if not hasattr(leaf, "shape") or (leaf.ndim == 0 and not hasattr(leaf, "_trace")):
                return str(leaf)
            return f"{leaf.dtype}{list(leaf.shape)}"

        pairs = zip(self._arguments(), jax.tree.leaves(self), strict=False)
        listed = ", ".join(f"{argument.names[0]}={show(leaf)}" for argument, leaf in pairs)
        return f"{type(self).__name__}({listed})"

    @abc.abstractmethod
    def objective(self, x: Any) -> Array:
        """The objective of one instance at any `x`, feasible or not."""

    @abc.abstractmethod
    def _whiten(self) -> tuple[Form, Roots]:
        """The standard form, differentiably."""

    @abc.abstractmethod
    def _slacks(self, x: Any) -> list[tuple[Array, Array]]:
        """Matrices that are positive semidefinite when `x` is feasible, and their scales."""

    @abc.abstractmethod
    def _places(self) -> Any:
        """A `Place` for each variable, arranged as `Solution.x`."""

    @abc.abstractmethod
    def _pack_multipliers(self, multipliers: Point) -> Any:
        """Arrange the stacks as `Solution.multipliers`."""

    @abc.abstractmethod
    def _start(self, form: Form, index: Array | None) -> Point:
        """Start number `index`. Number 0 is the best guess; None gives it and traces no other."""

    def _sizes(self) -> list[int]:
        return [place.size for place in jax.tree.leaves(self._places())]

    def _pack(self, variables: Point) -> Any:
        """From stacks to the arrangement of `Solution.x`."""
        return jax.tree.map(lambda place: place.within(variables), self._places())

    def _unpack(self, x: Any) -> Point:
        """The inverse of `_pack`."""
        pairs = zip(jax.tree.leaves(self._places()), jax.tree.leaves(x), strict=True)
        stacks = grouped(sorted(pairs, key=lambda pair: pair[0]), lambda pair: pair[0].stack)
        return tuple(
            jnp.stack([a for _, a in stack]).reshape(last.index + 1, -1, last.size, last.size)
            for stack in stacks
            for last, _ in stack[-1:]
        )

    def _shift(self, variables: Point, sign: int) -> Point:
        """Add (`sign` = 1) or subtract (−1) the variables' lower bounds, if they have any."""
        return variables

    def _shape(self) -> ConicShape | None:
        """None if the problem has no conic form of its own."""
        return None

    def _embedding(self) -> Embedding:
        raise NotImplementedError

    def _fixed_point(self, form: Form) -> FixedPoint:
        raise NotImplementedError

    def _lower_bound(self, local: Expansion) -> Array:
        """A bound on the minimum, without the offset, valid at any feasible point."""
        return jnp.full_like(local.value, -jnp.inf)

    def _share_of_tol(self, form: Form) -> Array | float:
        """What Newton's method aims for, if the bound needs a residual below the tolerance."""
        return 1.0

    def _has_one_minimum(self) -> Array | bool:
        """Whether theory expects every local minimum to be global."""
        return True

    def _probes(self) -> Array:
        """How many tests for a saddle a stationary point must pass; see `multistart.py`."""
        return jnp.int32(self._may_have_saddles) * jnp.logical_not(self._has_one_minimum())

    def _is_unbounded(self, local: Expansion) -> Array | None:
        """Whether the objective is falling to −∞ at this point. None if it never can."""
        return None

    def _default_starts(self) -> Array | int:
        return 1

    def _expects_restarts(self) -> bool:
        """Whether these concrete data are sure to need more than one start. Compiles nothing."""
        return False
