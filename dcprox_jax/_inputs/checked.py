"""The one validator: arguments that know their batch axes and what their values must be.

The same checks run in NumPy on a concrete instance, so that an error precedes any compiling, and in
JAX inside a batch or a transformation, where they mark the instance instead.
"""

import abc
import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arguments import Kind

_POWERS = "noise|power|limit|sinr"  # in the names of arguments that people often hold in dB
_DECIBELS = "; if it is in dB or dBm, convert it with from_db or from_dbm"


class Argument(NamedTuple):
    """One leaf. With a tuple of names it is a stack of alike arguments, after the batch axes."""

    name: str | tuple[str, ...]
    kind: Kind

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,) if isinstance(self.name, str) else self.name

    @property
    def ndim(self) -> int:
        return self.kind.ndim + (not isinstance(self.name, str))


class Check(NamedTuple):
    complaint: str  # with {} for the name
    names: Sequence[str]
    holds: Any  # for each name


class Checked(abc.ABC):
    """A pytree of arrays, whose leading axes may hold a batch. Subclasses are dataclasses."""

    _static: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        @functools.cache
        def traced() -> list[str]:
            return [f.name for f in dataclasses.fields(cls) if f.name not in cls._static]

        def flatten(node: Checked) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced()]
            return children, tuple(getattr(node, name) for name in cls._static)

        def unflatten(static: tuple[Any, ...], children: Any) -> Checked:
            names = (*traced(), *cls._static)
            return cls._unchecked(**dict(zip(names, (*children, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        node = object.__new__(cls)
        vars(node).update(fields)
        return node

    def _store(self, **fields: Any) -> None:
        vars(self).update(fields)
        self.batch_shape  # noqa: B018  (raises unless the leading axes broadcast)

    @abc.abstractmethod
    def _arguments(self) -> Sequence[Argument]:
        """The name and kind of each leaf, in order."""

    def _joint_checks(self) -> list[Check]:
        """Conditions on several arguments at once. The leaves may be NumPy's arrays or JAX's."""
        return []

    def _pairs(self) -> Iterator[tuple[Argument, Any]]:
        return zip(self._arguments(), jax.tree.leaves(self), strict=True)

    @property
    def _dtype(self) -> Any:
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(self)}
        return np.result_type(*(dtype for dtype in dtypes if dtype.kind in "fc"))

    def _leading_shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape[: leaf.ndim - argument.ndim] for argument, leaf in self._pairs()]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of all arguments, broadcast. Empty for one instance."""
        shapes = self._leading_shapes()
        if not any(shapes):
            return ()
        try:
            return np.broadcast_shapes(*set(shapes))
        except ValueError:
            pairs = zip(self._arguments(), shapes, strict=True)
            listed = ", ".join(f"{argument.names[0]} {shape}" for argument, shape in pairs if shape)
            raise ValueError(f"the batch axes do not broadcast: {listed}") from None

    def _own_checks(self) -> Iterator[Check]:
        for argument, leaf in self._pairs():
            kind = argument.kind
            yield Check(f"{{}} must be {kind.requirement}", argument.names, kind.holds(leaf))

    def _complaint(self) -> str | None:
        """What is wrong with the first instance, if anything. The arrays must be concrete."""
        pairs = zip(jax.tree.leaves(self), self._leading_shapes(), strict=True)
        leaves = [np.asarray(np.asarray(leaf)[(0,) * len(axes)]) for leaf, axes in pairs]
        host = jax.tree.unflatten(jax.tree.structure(self), leaves)
        # A limit or a variance below zero was probably given in decibels.
        negative = [a.name for a, leaf in host._pairs() if a.ndim < 2 and (leaf.real < 0).any()]
        with np.errstate(all="ignore"):
            for checks in (host._own_checks, host._joint_checks):
                for check in checks():
                    if not check.holds.all():
                        name = check.names[np.argmin(check.holds)]
                        is_level = name in negative and re.search(_POWERS, name)
                        return check.complaint.format(name) + (_DECIBELS if is_level else "")
        return None

    def _raise_if_invalid(self) -> None:
        """For one concrete instance."""
        if (complaint := self._complaint()) is not None:
            raise ValueError(complaint)

    def _sanitised(self) -> tuple[Self, Array]:
        """This instance if it is valid, else a harmless one, so that no NaN reaches a gradient."""
        fixed = jax.lax.stop_gradient(self)
        own = [jnp.all(check.holds) for check in fixed._own_checks()]
        joint = [jnp.all(check.holds) for check in fixed._joint_checks()]
        valid = functools.reduce(jnp.logical_and, own + joint)
        # Replacing only the arguments at fault leaves those that a batch shares unbatched.
        keep = [valid] * len(own) if joint else own
        pairs = zip(self._pairs(), keep, strict=True)
        safe = [jnp.where(ok, a, argument.kind.stand_in(a)) for (argument, a), ok in pairs]
        return jax.tree.unflatten(jax.tree.structure(self), safe), valid


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Arguments(Checked):
    """The arrays of a function that needs no class of its own, looked up by name."""

    arrays: tuple[Array, ...]
    arguments: tuple[Argument, ...]
    _static: ClassVar[tuple[str, ...]] = ("arguments",)

    def __init__(self, arrays: Mapping[str, Any], kinds: Mapping[str, Kind]) -> None:
        arguments = tuple(Argument(name, kinds[name]) for name in arrays)
        for name, array in arrays.items():
            if array.ndim < kinds[name].ndim:
                what = "a vector" if kinds[name].ndim == 1 else f"of {kinds[name].ndim} axes"
                raise ValueError(f"{name} must be {what}, got shape {array.shape}")
        self._store(arrays=tuple(arrays.values()), arguments=arguments)

    def _arguments(self) -> Sequence[Argument]:
        return self.arguments

    def __contains__(self, name: str) -> bool:
        return any(argument.name == name for argument in self.arguments)

    def __getitem__(self, name: str) -> Array:
        return {argument.name: a for argument, a in self._pairs()}[name]

    def get(self, name: str) -> Array | None:
        return {argument.name: a for argument, a in self._pairs()}.get(name)
