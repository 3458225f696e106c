"""What the many-user capacity's solver and its derivatives pass to each other."""

from typing import NamedTuple

from jax import Array


class Answer(NamedTuple):
    rate: Array
    rates: Array
    precoders: Array
    prices: Array


class Step(NamedTuple):
    """A change of the unknowns, relative to their present values. Both fields are real."""

    covariances: Array  # a Hermitian matrix for each user and carrier, packed by `as_real`
    prices: Array
