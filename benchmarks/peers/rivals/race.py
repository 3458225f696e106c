"""Run a peer against the clock, on terms that favour it.

It is told the best value, so it pays for no stopping test and stops the moment it is close enough.
Finished instances leave the batch. Only the judge decides, afterwards, which really arrived.
"""

import time
from typing import Any, NamedTuple, Protocol

import numpy as np

from .judge import Instances, excess
from .matrices import take
from .model import Model

_ROUNDING = 1.05  # the judge and the peer round differently


class Peer(Protocol):
    """A state is a pytree of batched arrays, whose field `at` is the current `Trial`."""

    def start(self, model: Model) -> Any: ...

    def step(self, model: Model, state: Any) -> Any: ...


class Finish(NamedTuple):
    seconds: float  # at most the limit, so a lower bound unless every instance arrived
    values: np.ndarray  # by the judge
    arrived: np.ndarray


def race(
    peer: Peer, instances: Instances, best: np.ndarray, accuracy: float, limit: float
) -> Finish:
    begun = time.perf_counter()
    model = whole = Model.of(instances)
    state = peer.start(model)
    z, rows = np.empty_like(state.at.z), np.arange(len(best))
    while True:
        running = excess(state.at.value, best[rows]) > accuracy
        if not running.any() or time.perf_counter() - begun > limit:
            z[rows] = state.at.z
            break
        if not running.all():
            z[rows[~running]] = state.at.z[~running]
            model, state, rows = take((model, state, rows), running)
        state = peer.step(model, state)
    x = whole.unwhiten(z)
    seconds = time.perf_counter() - begun
    values = instances.objective(x)
    arrived = excess(values, best) <= _ROUNDING * accuracy
    return Finish(seconds if arrived.all() else min(seconds, limit), values, arrived)


def race_in_turn(
    peer: Peer, instances: Instances, best: np.ndarray, accuracy: float, limit: float
) -> Finish:
    """One instance after another, within one limit, for a peer that cannot take a batch."""
    seconds, values, arrived = 0.0, np.full(len(best), np.inf), np.zeros(len(best), bool)
    for index in range(len(best)):
        one = slice(index, index + 1)
        leg = race(peer, take(instances, one), best[one], accuracy, limit - seconds)
        seconds, values[one], arrived[one] = seconds + leg.seconds, leg.values, leg.arrived
        if seconds >= limit:
            break
    return Finish(seconds, values, arrived)
