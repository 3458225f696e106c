"""What a problem tells the methods. A new problem subclasses `Problem` and edits no method."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import Root, standard_settings
from .arguments import Kind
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
    noise: Array  # the rounding error to expect in `merit`
    error: Array  # an estimate of the KKT residual
    primal: chex.ArrayTree
    jacobian: Callable[[], Jacobian]


class FixedPoint(NamedTuple):
    """A problem's own closed-form iteration."""

    start: chex.ArrayTree  # of Hermitian matrices
    apply: Callable[[Any], Sweep]
    point: Callable[[Any], Point]  # a feasible point from a sweep's `primal`
    patience: Array | int  # when more sweeps than this remain, Newton's method is faster


class Problem(abc.ABC):
    """A pytree of arrays, whose leading axes may hold a batch."""

    _static: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        def flatten(problem: Problem) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            key = jax.tree_util.GetAttrKey
            children = [(key(name), getattr(problem, name)) for name in cls._traced()]
            return children, tuple(getattr(problem, name) for name in cls._static)

        def unflatten(static: tuple[Any, ...], children: Any) -> Problem:
            names = (*cls._traced(), *cls._static)
            return cls._unchecked(**dict(zip(names, (*children, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _traced(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name not in cls._static]

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        problem = object.__new__(cls)
        vars(problem).update(fields)
        return problem

    def _store(self, **fields: Any) -> None:
        vars(self).update(fields)
        self.batch_shape  # noqa: B018  (raises unless the leading axes broadcast)

    def __repr__(self) -> str:
        def show(leaf: Any) -> str:
            if not hasattr(leaf, "shape") or (leaf.ndim == 0 and not hasattr(leaf, "_trace")):
                return str(leaf)
            return f"{leaf.dtype}{list(leaf.shape)}"

        pairs = zip(self._kinds(), jax.tree.leaves(self), strict=False)
        return f"{type(self).__name__}({', '.join(f'{n}={show(a)}' for (n, _), a in pairs)})"

    @property
    def _dtype(self) -> Any:
        return np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(self)))

    def _leading_shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self._kinds(), jax.tree.leaves(self), strict=True)
        return [leaf.shape[: leaf.ndim - kind.ndim] for (_, kind), leaf in pairs]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of all arguments, broadcast. Empty for one instance."""
        shapes = self._leading_shapes()
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            pairs = zip(self._kinds(), shapes, strict=True)
            listed = ", ".join(f"{name} {shape}" for (name, _), shape in pairs if shape)
            raise ValueError(f"the batch axes do not broadcast: {listed}") from None

    @standard_settings
    def _checks(self) -> list[tuple[str, Array]]:
        """Each complaint that could be made of the values, and whether the instance escapes it."""
        pairs = zip(self._kinds(), jax.tree.leaves(jax.lax.stop_gradient(self)), strict=True)
        return [(f"{name} must be {kind.requirement}", kind.holds(a)) for (name, kind), a in pairs]

    def _sanitised(self) -> tuple[Self, Array]:
        """This instance if it is valid, else a harmless one, so that no NaN reaches a gradient."""
        leaves, structure = jax.tree.flatten(self)
        checks = [holds for _, holds in self._checks()]
        valid = functools.reduce(jnp.logical_and, checks)
        # Replacing only the arguments at fault leaves those that a batch shares unbatched.
        keep = checks if len(checks) == len(leaves) else [valid] * len(leaves)
        triples = zip(self._kinds(), leaves, keep, strict=True)
        safe = [jnp.where(ok, a, kind.stand_in(a)) for (_, kind), a, ok in triples]
        return jax.tree.unflatten(structure, safe), valid

    @abc.abstractmethod
    def objective(self, x: Any) -> Array:
        """The objective of one instance at any `x`, feasible or not."""

    @abc.abstractmethod
    def _kinds(self) -> list[tuple[str, Kind]]:
        """The name and kind of each leaf, in order."""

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

    def _fixed_point(self, form: Form) -> FixedPoint | None:
        return None

    def _lower_bound(self, local: Expansion) -> Array:
        """A bound on the minimum, without the offset, valid at any feasible point."""
        return jnp.full_like(local.value, -jnp.inf)

    def _has_one_minimum(self) -> Array | bool:
        """Whether theory expects every local minimum to be global."""
        return True

    def _default_starts(self) -> Array | int:
        return 1
