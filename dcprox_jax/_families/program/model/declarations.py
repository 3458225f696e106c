"""The parts from which users state a log-determinant program."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """Declares one variable X ⪰ 0, with no limit of its own."""

    name: str
    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """Declares one variable with lower ⪯ X ⪯ upper. `lower` defaults to zero."""

    name: str
    upper: Any
    lower: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class SharedCap:
    """Declares variables Xₖ ⪰ 0 with X₁ + … + X_K ⪯ cap."""

    names: Sequence[str]
    cap: Any


@dataclasses.dataclass(frozen=True, eq=False)
class TraceBudget:
    """Declares variables Xₖ ⪰ 0 with Σ tr Xₖ ≤ power. `sizes` maps each name to its size."""

    sizes: Mapping[str, int]
    power: Any


@dataclasses.dataclass(frozen=True, eq=False)
class DiagonalBudget:
    """Declares variables Xₖ ⪰ 0 with Σₖ (Xₖ)ᵢᵢ ≤ power[i]: a limit for each antenna."""

    names: Sequence[str]
    power: Any


@dataclasses.dataclass(frozen=True, eq=False)
class LogDet:
    """The term weight · logdet(base + Σ A X Aᴴ).

    `maps` takes each variable's name to its A, or to None for the identity. `base` is positive
    semidefinite, and defaults to the identity.
    """

    weight: Any
    maps: Mapping[str, Any]
    base: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """The term tr(matrix · X), with a Hermitian matrix."""

    name: str
    matrix: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Limit:
    """Requires at_least ≤ the sum of `terms` ≤ at_most. Give either end, or both.

    Equal ends make an equality. Other constraints must declare the variables.
    """

    terms: Sequence[LogDet | Linear] | LogDet | Linear
    at_least: Any = None
    at_most: Any = None


Constraint = Variable | Interval | SharedCap | TraceBudget | DiagonalBudget | Limit
