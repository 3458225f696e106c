"""Time the default method and its peers on the same instances."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import dcprox_jax as dc

from .._instances import FAMILIES, solve
from .._markdown import figure
from .._timing import fastest, warmed
from .rivals import (
    CvxpyDCA,
    FactoredLBFGS,
    Finish,
    Instances,
    SpectralProjectedGradient,
    race,
    race_in_turn,
)
from .rivals.judge import excess, stack
from .rivals.matrices import take

ACCURACY, CVXPY_ACCURACY = 1e-8, 1e-6
NUMPY_PEERS = {"SPG": SpectralProjectedGradient(), "L-BFGS": FactoredLBFGS()}
CVXPY_SAMPLE = 4
# Clarabel factors a dense block of order n² for each cone, and cannot be interrupted meanwhile.
CLARABEL_LARGEST = 32
REPEAT_SECONDS = 0.2  # either side is timed again, and its best time kept, for this long
_MARGIN = 1.05
_LOOSER_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


class Case(NamedTuple):
    problem: str
    family: str
    n: int
    lam: float | None

    def __str__(self) -> str:
        weight = "" if self.lam is None else f", λ = {self.lam:g}"
        return f"{self.problem} {self.family}, n = {self.n}{weight}"


class Patience(NamedTuple):
    """When to cut a peer off."""

    multiple: float
    seconds: float

    def limit(self, decisive: float) -> float:
        """Never short of `decisive`, the time past which the peer has lost."""
        return max(min(self.multiple * decisive, self.seconds), _MARGIN * decisive)

    def __str__(self) -> str:
        return (
            f"A peer is cut off at {self.multiple:g} times the time that decides its row, or at "
            f"{self.seconds:g} s if that is sooner, but never before {_MARGIN:g} times that time."
        )


class Entry(NamedTuple):
    """The default method's run, which the peers must match."""

    case: Case
    instances: Instances
    seconds: float  # for each instance
    values: np.ndarray  # by the judge
    converged: bool
    matched_seconds: float  # at the loosest `tol` that is as accurate as the peers must be


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Times are for each instance. That of a peer that was cut off is a lower bound."""

    case: Case
    peer: str
    seconds: float
    peer_seconds: float
    cut_off: bool
    share_arrived: float
    accurate: bool  # the default method converged everywhere, and no peer found a better value
    target: float
    matched_seconds: float

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def met(self) -> bool:
        return self.accurate and self.ratio >= self.target

    def __str__(self) -> str:
        return f"{'>' if self.cut_off else ''}{figure(self.ratio)}×"


def enter(case: Case, batch: tuple[int, ...]) -> Entry:
    generate = FAMILIES[case.family]
    common = case.problem == "common"
    problem = generate(jax.random.key(0), case.n, batch=batch, common=common, lam=case.lam)
    # This compiles any later stage that is needed. In a batch only true work optimises that stage.
    warmed(functools.partial(solve, problem), **({} if batch else {"calls": 1}))
    # The tolerance is traced, so a loose one optimises the same program without the wait.
    warmed(functools.partial(solve, problem, tol=1e30))
    seconds, solution = fastest(functools.partial(solve, problem), REPEAT_SECONDS)
    instances = Instances.of(problem)
    values = instances.objective(stack(solution.x))
    matched = seconds
    for tol in _LOOSER_TOLERANCES:
        loose = functools.partial(solve, problem, tol=tol)
        if excess(instances.objective(stack(loose().x)), values).max() <= ACCURACY:
            matched, _ = fastest(loose, REPEAT_SECONDS)
            break
    converged, count = bool(np.all(solution.converged)), len(values)
    return Entry(case, instances, seconds / count, values, converged, matched / count)


def enter_region(family: str, n: int, points: int) -> Entry:
    """Time a whole region, and restate each point that needs a solve as a private problem."""
    data = FAMILIES[family](jax.random.key(0), n)
    trace = functools.partial(dc.capacity_region, data.h1, data.h2, cap=data.cap, points=points)
    seconds, region = fastest(warmed(trace), REPEAT_SECONDS)
    region = jax.device_get(region)
    rows = np.flatnonzero((region.encoded_last > 0) & (region.weights.min(axis=1) > 0))
    last = region.encoded_last[rows] - 1
    channels = np.stack([data.h1, data.h2])
    caps = np.broadcast_to(data.cap, (len(rows), n, n))
    lam = region.weights[rows, 1 - last] / region.weights[rows, last]
    problem = dc.PrivateBroadcast.from_channels(channels[last], channels[1 - last], caps, lam)
    instances = Instances.of(problem)
    values = instances.objective(stack(region.covariances[rows, last]))
    case = Case("region", family, n, None)
    each = seconds / len(rows)
    return Entry(case, instances, each, values, bool(region.converged), each)


def _outcome(entry: Entry, peer: str, finish: Finish, target: float) -> Outcome:
    count = len(finish.values)
    ours = entry.values[:count]
    best = np.minimum(ours, finish.values)
    accurate = entry.converged and np.isfinite(ours).all() and excess(ours, best).max() <= ACCURACY
    times = entry.seconds, finish.seconds / count
    arrivals = not finish.arrived.all(), float(finish.arrived.mean())
    return Outcome(
        entry.case, peer, *times, *arrivals, bool(accurate), target, entry.matched_seconds
    )


def against_numpy(entry: Entry, peer: str, patience: Patience) -> Outcome:
    # Short runs cost little, so the peer gets longer there.
    limit = patience.limit(max(entry.seconds * len(entry.values), REPEAT_SECONDS))
    finishes = []
    arguments: tuple[Any, ...] = NUMPY_PEERS[peer], entry.instances, entry.values, ACCURACY, limit
    fastest(lambda: finishes.append(race(*arguments)), REPEAT_SECONDS)
    return _outcome(entry, peer, min(finishes, key=lambda finish: finish.seconds), target=1)


def against_cvxpy(entry: Entry, target: float, patience: Patience, follow: bool = False) -> Outcome:
    """The faster solver's outcome on a sample, or with `follow` on every instance in order."""
    sample = slice(None if follow else CVXPY_SAMPLE)
    instances, best = take((entry.instances, entry.values), sample)
    n, is_complex = entry.case.n, np.iscomplexobj(instances.cap)
    limit = patience.limit(target * entry.seconds * len(best))
    solvers = ["CLARABEL", "SCS"] if n * (1 + is_complex) <= CLARABEL_LARGEST else ["SCS"]
    outcomes = []
    # The likelier winner goes first, since its time becomes the other's limit.
    for solver in solvers if n <= 8 else reversed(solvers):
        peer = CvxpyDCA(n, is_complex, solver, limit, follow)
        finish = race_in_turn(peer, instances, best, CVXPY_ACCURACY, limit)
        outcomes.append(_outcome(entry, f"CVXPY ({solver})", finish, target))
        if finish.arrived.all():
            limit = min(limit, finish.seconds)
    return min(outcomes, key=lambda outcome: (outcome.cut_off, outcome.peer_seconds))
