"""From a user's declarations to a structure and stacks of arrays."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.arguments import (
    HERMITIAN,
    LOWER_END,
    MATRIX,
    REAL,
    SEMIDEFINITE,
    UPPER_END,
    Kind,
    at_least,
    convert,
    require_count,
    require_shape,
)
from dcprox_jax._inputs.checked import Argument
from dcprox_jax._linalg import grouped
from dcprox_jax._runtime.tracing import is_traced

from .declarations import (
    Constraint,
    DiagonalBudget,
    Interval,
    Limit,
    Linear,
    LogDet,
    SharedCap,
    TraceBudget,
    Variable,
)
from .structure import ConstraintEntry, LinearEntry, LogDetEntry, Structure, map_label

_POWER, _POWERS = at_least(0), at_least(0, ndim=1)
_LOWER = SEMIDEFINITE._replace(stand_in=jnp.zeros_like)


def _all_terms(terms: Sequence[Any], constraints: Sequence[Any]) -> list[tuple[str, Any, int]]:
    """Each term's label, the term, and its function: 0 is the objective, and then each `Limit`."""
    found = [(f"terms[{i}]", term, 0) for i, term in enumerate(terms)]
    limits = [(i, c) for i, c in enumerate(constraints) if isinstance(c, Limit)]
    for function, (i, limit) in enumerate(limits, 1):
        own = [limit.terms] if isinstance(limit.terms, LogDet | Linear) else limit.terms
        if not own or (limit.at_least is None and limit.at_most is None):
            raise ValueError(f"constraints[{i}] needs a term, and at_least or at_most")
        found += [(f"constraints[{i}].terms[{k}]", term, function) for k, term in enumerate(own)]
    return found


def _labelled(
    constraints: Sequence[Any], terms: Sequence[tuple[str, Any, int]]
) -> dict[str, tuple[Any, Kind]]:
    """Every array that was given, under the label that messages use for it."""
    found: dict[str, tuple[Any, Kind]] = {}
    for i, c in enumerate(constraints):
        label = f"constraints[{i}]"
        if isinstance(c, Interval):
            found |= {
                f"{label}.upper": (c.upper, SEMIDEFINITE),
                f"{label}.lower": (c.lower, _LOWER),
            }
        elif isinstance(c, SharedCap):
            found[f"{label}.cap"] = c.cap, SEMIDEFINITE
        elif isinstance(c, TraceBudget | DiagonalBudget):
            found[f"{label}.power"] = c.power, _POWER if isinstance(c, TraceBudget) else _POWERS
        elif isinstance(c, Limit):
            found[f"{label}.at_least"] = -np.inf if c.at_least is None else c.at_least, LOWER_END
            found[f"{label}.at_most"] = np.inf if c.at_most is None else c.at_most, UPPER_END
        elif not isinstance(c, Variable):
            raise TypeError(f"{label} is a {type(c).__name__}, not a constraint")
    for label, term, _ in terms:
        if isinstance(term, LogDet):
            found[f"{label}.weight"] = term.weight, REAL
            found[f"{label}.base"] = term.base, SEMIDEFINITE
            found |= {map_label(label, name): (a, MATRIX) for name, a in term.maps.items()}
        elif isinstance(term, Linear):
            found[f"{label}.matrix"] = term.matrix, HERMITIAN
        else:
            raise TypeError(f"{label} is a {type(term).__name__}, not a LogDet or Linear")
    optional = (".lower", ".base", "]")
    return {k: v for k, v in found.items() if v[0] is not None or not k.endswith(optional)}


def _declared(label: str, constraint: Constraint, arrays: dict[str, Array]) -> ConstraintEntry:
    if isinstance(constraint, Limit):
        return ConstraintEntry("limit", (), (), f"{label}.at_most", f"{label}.at_least")
    if isinstance(constraint, Variable):
        return ConstraintEntry(
            "free", (constraint.name,), (require_count(f"{label}.size", constraint.size),), ""
        )
    if isinstance(constraint, TraceBudget):
        names, sizes = tuple(constraint.sizes), tuple(constraint.sizes.values())
        if not all(isinstance(n, numbers.Integral) and n >= 1 for n in sizes):
            raise ValueError(f"{label}.sizes must map names to positive integers")
        return ConstraintEntry("trace", names, tuple(map(int, sizes)), f"{label}.power")
    given = constraint.name if isinstance(constraint, Interval) else constraint.names
    names = (given,) if isinstance(given, str) else tuple(given)
    if isinstance(constraint, DiagonalBudget):
        limit = f"{label}.power"
        if arrays[limit].ndim == 0:
            raise ValueError(f"{limit} must hold one limit for each diagonal entry")
        return ConstraintEntry("diagonal", names, arrays[limit].shape[-1:] * len(names), limit)
    limit = f"{label}.upper" if isinstance(constraint, Interval) else f"{label}.cap"
    lower = f"{label}.lower" if f"{label}.lower" in arrays else None
    n = arrays[limit].shape[-1]
    for name in filter(None, (limit, lower)):
        require_shape(name, arrays[name], (n, n), "(square)")
    return ConstraintEntry("cap", names, (n,) * len(names), limit, lower)


def _sizes(declared: Sequence[ConstraintEntry]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for i, c in enumerate(declared):
        if c.kind != "limit" and (not c.names or len(set(c.names)) < len(c.names)):
            raise ValueError(f"constraints[{i}] must name at least one variable, and each once")
        for name, n in zip(c.names, c.sizes, strict=True):
            if sizes.setdefault(name, n) != n:
                raise ValueError(
                    f"constraints[{i}] gives {name!r} size {n}, but an earlier one gives it "
                    f"{sizes[name]}"
                )
    return sizes


def _size_of(label: str, name: str, sizes: dict[str, int]) -> int:
    if name not in sizes:
        raise ValueError(f"{label} uses {name!r}, but the constraints declare {list(sizes)}")
    return sizes[name]


def _complete_logdet(
    label: str, names: tuple[str, ...], sizes: dict[str, int], arrays: dict[str, Any], dtype: Any
) -> dict[str, Kind]:
    """Fill in the identities that a term leaves out, and check its shapes."""
    if not names:
        raise ValueError(f"{label}.maps is empty")
    maps = {map_label(label, name): _size_of(label, name, sizes) for name in names}
    for key, n in maps.items():
        if key not in arrays:
            arrays[key] = np.eye(n, dtype=dtype)
    rows = arrays[next(iter(maps))].shape[-2]
    for key, n in maps.items():
        require_shape(key, arrays[key], (rows, n), "to match its variable and the other maps")
    arrays.setdefault(f"{label}.base", np.eye(rows, dtype=dtype))
    require_shape(f"{label}.base", arrays[f"{label}.base"], (rows, rows), "to match the maps")
    return {f"{label}.base": SEMIDEFINITE, **dict.fromkeys(maps, MATRIX)}


def _stack(arrays: list[Any], ndim: int) -> Any:
    """Stack arrays after their batch axes. NumPy does it with no compiling."""
    return (jnp if is_traced(arrays) else np).stack(arrays, axis=-1 - ndim)


def read(
    terms: Sequence[LogDet | Linear], constraints: Sequence[Constraint]
) -> tuple[Structure, tuple[Any, ...]]:
    """Check the declarations' shapes. Return their structure, and a stack of each kind of array."""
    if not terms or not constraints:
        raise ValueError("a program needs at least one term and one constraint")
    every_term = _all_terms(terms, constraints)
    given = _labelled(constraints, every_term)
    matrices = {label: a for label, (a, kind) in given.items() if kind.ndim == 2}
    arrays = convert(matrices, {k: a for k, (a, _) in given.items() if k not in matrices})
    dtype = np.result_type(*{array.dtype for array in arrays.values()})
    kinds = {label: kind for label, (_, kind) in given.items()}
    declared = tuple(_declared(f"constraints[{i}]", c, arrays) for i, c in enumerate(constraints))
    sizes, logdets, linear = _sizes(declared), [], []
    for label, term, function in every_term:
        if isinstance(term, LogDet):
            kinds |= _complete_logdet(label, tuple(term.maps), sizes, arrays, dtype)
            rows = arrays[f"{label}.base"].shape[-1]
            logdets.append(
                LogDetEntry(label, tuple(term.maps), rows, function, term.base is not None)
            )
        else:
            matrix, n = f"{label}.matrix", _size_of(label, term.name, sizes)
            require_shape(matrix, arrays[matrix], (n, n), f"to match {term.name!r}")
            linear.append(LinearEntry(matrix, term.name, function))
    stacks = grouped(kinds, lambda label: (kinds[label], arrays[label].shape))
    arguments = tuple(Argument(tuple(labels), kinds[labels[0]]) for labels in stacks)
    leaves = tuple(_stack([arrays[k] for k in a.names], a.kind.ndim) for a in arguments)
    return Structure(arguments, declared, tuple(logdets), tuple(linear)), leaves
