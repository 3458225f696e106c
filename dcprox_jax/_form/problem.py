"""What a problem tells the methods. A new problem subclasses `Problem` and edits no method."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import Root
from .checked import Checked
from .form import Expansion, Form, Point

Roots = tuple[tuple[Root, ...], ...]  # for each block of each set, from whitened coordinates back


class Jacobian(NamedTuple):
    """A map's derivative, `leave` after `enter`, through a space of the problem's choosing."""

    enter: Callable[[Any], Any]
    leave: Callable[[Any], Any]
    # `enter` after `leave`, in single precision. Near the fixed point it is symmetric, with
    # eigenvalues from 0 to 1.
    round_trip: Callable[[Any], Any]


class Sweep(NamedTuple):
    """One application of a fixed-point map."""

    image: chex.ArrayTree
    merit: Array  # plain iteration never raises it
    rounding_error: Array  # the rounding error to expect in `merit`
    error: Array  # an estimate of the KKT residual
    primal: chex.ArrayTree
    jacobian: Callable[[], Jacobian]


class FixedPoint(NamedTuple):
    """A problem's own closed-form iteration."""

    start: chex.ArrayTree  # of Hermitian matrices
    apply: Callable[[Any], Sweep]
    point: Callable[[Any], Point]  # a feasible point from a sweep's `primal`
    patience: Array | int  # when more sweeps than this remain, Newton's method is faster


class Problem(Checked):
    """An instance, or a batch of them."""

    _has_fixed_point: ClassVar[bool] = False

    def _store(self, **fields: Any) -> None:
        super()._store(**fields)
        arrays = {name: field for name, field in fields.items() if name not in self._static}
        vars(self).update(jax.tree.map(jnp.asarray, arrays))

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
        """Matrices that are positive semidefinite when `x` is feasible, each with its scale."""

    @abc.abstractmethod
    def _sizes(self) -> list[list[int]]:
        """The size of each variable of each set."""

    @abc.abstractmethod
    def _pack(self, variables: Sequence[Sequence[Any]]) -> Any:
        """Arrange the variables of each set as `Solution.x`."""

    @abc.abstractmethod
    def _start(self, form: Form, index: Array) -> Point:
        """The starting point with this number. The first is the best guess."""

    def _shift(self, x: Any, sign: int) -> Any:
        """Add or subtract the point at which the whitened variables are zero."""
        return x

    def _pack_multipliers(self, multipliers: Point) -> Any:
        return multipliers[0] if len(multipliers) == 1 else multipliers

    def _fixed_point(self, form: Form) -> FixedPoint:
        raise NotImplementedError

    def _lower_bound(self, local: Expansion) -> Array:
        """A bound on the minimum, without the offset, valid at any feasible point."""
        return jnp.full_like(local.value, -jnp.inf)

    def _has_one_minimum(self) -> Array | bool:
        """Whether theory expects every local minimum to be global."""
        return True

    def _default_starts(self) -> Array | int:
        return 1

    def _expects_restarts(self) -> bool:
        """Whether a first attempt is sure to leave work, for concrete data. Compiles nothing."""
        return False
