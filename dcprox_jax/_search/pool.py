"""One pool of boxes, of fixed size, that many instances share.

A round takes some boxes from the pool, cuts each in two, bounds the halves, and puts back those
that may hold a better point than their instance's best. Whichever instances they belong to, a round
does the same work, so an instance that has finished takes up no room and no time.

The pool is a queue, held in a ring. New boxes join at its back, and after each "run" of rounds it
is sorted, with the widest gap at the front. While the pool is half empty, a round takes boxes from
the front, which closes the gap steadily. Otherwise it takes them from the back: that is a
depth-first search, which needs little room.

No box is lost. One that leaves the pool, for whatever reason, leaves its bound in `Record.bound`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._runtime import platform

from .boxes import Box, choose_cut, narrow, relax, within_limits
from .problem import SumRate

_CPU_TILE, _FEWEST_BOXES, _MOST_BOXES = 2048, 4, 128  # cut in one round; see `Sizes.of`
# Rounds in which a depth-first search may only add boxes, for each user. Halving each side 13 times
# takes an error of second order from 1 to 1e-8.
_DEPTH_PER_USER = 16
_MOST_NUMBERS = 2**25  # in the pool
# A run takes about a fifth of a second on a CPU, so that a search can be watched and interrupted.
_ROUNDS_TIMES_USERS, _FEWEST_USERS, _FEWEST_ROUNDS = 4096, 16, 16


class Sizes(NamedTuple):
    width: int  # boxes that are cut in one round
    capacity: int  # of the pool, apart from the first box of each instance
    rounds: int  # in a run

    @classmethod
    def of(cls, users: int) -> "Sizes":
        """On a CPU, the matrices of one round should stay in a core's cache."""
        width = platform.tile_size(max(users**2, 16 * _CPU_TILE // _MOST_BOXES), _CPU_TILE)
        width = max(1 << (width.bit_length() - 1), _FEWEST_BOXES)
        capacity = min(2 * _DEPTH_PER_USER * users * width, _MOST_NUMBERS // (2 * users))
        rounds = max(_ROUNDS_TIMES_USERS // max(users, _FEWEST_USERS), _FEWEST_ROUNDS)
        return cls(width, max(capacity, 4 * width), rounds)


class Task(NamedTuple):
    """Instances to search. Every array has a row for each."""

    problem: SumRate
    value: Array  # of the best point known. NaN marks an instance that is not to be searched
    tol: Array  # the relative gap to reach
    budget: Array  # of boxes


class Waiting(NamedTuple):
    """Boxes that have been bounded, and wait to be cut. There is a row for each."""

    low: Array
    high: Array
    bound: Array
    side: Array  # to cut, or −1 for an instance's first box, which is bounded whole
    middle: Array
    owner: Array  # its instance


class Record(NamedTuple):
    """What is known of each instance."""

    value: Array  # of the best point
    powers: Array  # that point, or zero if it is still the one that was given
    bound: Array  # on all the boxes that have left the pool
    boxes: Array  # how many have been bounded
    has_overflowed: Array  # whether a box had to leave because the pool was full

    @classmethod
    def before(cls, task: Task) -> "Record":
        powers, none = jnp.zeros_like(task.problem.weights), jnp.zeros_like(task.budget)
        return cls(task.value, powers, bound=task.value, boxes=none, has_overflowed=none > 0)


class Pool(NamedTuple):
    waiting: Waiting
    first: Array  # the row of the front
    held: Array  # how many boxes wait
    record: Record


def init(sizes: Sizes, task: Task) -> Pool:
    """One box for each instance, which holds all its feasible powers."""
    weights, is_wanted = task.problem.weights, jnp.isfinite(task.value)
    rows = len(weights) + sizes.capacity
    (owners,) = jnp.nonzero(is_wanted, size=len(weights))
    whole = Waiting(
        low=jnp.zeros_like(weights),
        high=(weights[owners] > 0).astype(weights.dtype),
        bound=jnp.full_like(task.value, jnp.inf),
        side=jnp.full_like(task.budget, -1),
        middle=jnp.zeros_like(task.value),
        owner=owners.astype(np.int32),
    )
    waiting = jax.tree.map(
        lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype).at[: len(a)].set(a), whole
    )
    held = jnp.sum(is_wanted, dtype=np.int32)
    return Pool(waiting, first=jnp.int32(0), held=held, record=Record.before(task))


def _is_held(pool: Pool) -> Array:
    rows = len(pool.waiting.owner)
    return (jnp.arange(rows, dtype=np.int32) - pool.first) % rows < pool.held


def _take(sizes: Sizes, pool: Pool) -> tuple[Pool, Waiting, Array]:
    """`sizes.width` rows, and which of them hold boxes."""
    rows, places = len(pool.waiting.owner), np.arange(sizes.width, dtype=np.int32)
    taken, has_room = jnp.minimum(pool.held, sizes.width), rows - pool.held >= sizes.capacity // 2
    start = pool.first + jnp.where(has_room, 0, pool.held - taken)
    boxes = jax.tree.map(lambda a: a[(start + places) % rows], pool.waiting)
    first = (pool.first + jnp.where(has_room, taken, 0)) % rows
    return pool._replace(first=first, held=pool.held - taken), boxes, taken > places


def _put(pool: Pool, boxes: Waiting, is_kept: Array) -> tuple[Pool, Array]:
    """Add these boxes at the back, and say which of them there was room for."""
    rows, counts = len(pool.waiting.owner), pool.held + jnp.cumsum(is_kept, dtype=np.int32)
    is_stored = is_kept & (counts <= rows)
    places = jnp.where(is_stored, (pool.first + counts - 1) % rows, rows)
    waiting = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), pool.waiting, boxes)
    return pool._replace(waiting=waiting, held=jnp.minimum(counts[-1], rows)), is_stored


def _in_order(pool: Pool) -> Pool:
    """The same boxes, with the widest relative gap at the front."""
    waiting = pool.waiting
    gaps = jnp.where(_is_held(pool), waiting.bound / pool.record.value[waiting.owner], -1)
    order = jnp.argsort(-jnp.nan_to_num(gaps), stable=False)
    return pool._replace(waiting=jax.tree.map(lambda a: a[order], waiting), first=0 * pool.first)


def _halves(boxes: Waiting) -> Box:
    """The lower halves and then the upper ones, along the last axis."""
    low, high = boxes.low.T, boxes.high.T
    is_cut = np.arange(len(low), dtype=np.int32)[:, None] == boxes.side
    return Box(
        low=jnp.hstack([low, jnp.where(is_cut, boxes.middle, low)]),
        high=jnp.hstack([jnp.where(is_cut, boxes.middle, high), high]),
    )


def _with_better_points(record: Record, owners: Array, values: Array, powers: Array) -> Record:
    is_better = values > record.value[owners]

    def update() -> tuple[Array, Array]:
        nobody, places = len(record.value), jnp.arange(len(owners), dtype=np.int32)
        best = record.value.at[jnp.where(is_better, owners, nobody)].max(values, mode="drop")
        # Of an instance's points that tie, only the last is written.
        rows = jnp.where(is_better & (values == best[owners]), owners, nobody)
        last = jnp.zeros_like(record.boxes).at[rows].max(places, mode="drop")
        rows = jnp.where(last[owners] == places, rows, nobody)
        return best, record.powers.at[rows].set(powers.T, mode="drop")

    value, powers = jax.lax.cond(jnp.any(is_better), update, lambda: (record.value, record.powers))
    return record._replace(value=value, powers=powers)


def _round(sizes: Sizes, task: Task, pool: Pool) -> Pool:
    pool, parents, is_box = _take(sizes, pool)
    record, owners = pool.record, jnp.tile(parents.owner, 2)
    problem = jax.tree.map(lambda a: jnp.moveaxis(a[owners], 0, -1), task.problem)
    box, is_feasible = within_limits(problem, _halves(parents))
    is_box = jnp.hstack([is_box, is_box & (parents.side >= 0)]) & is_feasible
    is_bounded = is_box & (record.boxes[owners] < task.budget[owners])

    relaxation, inherited = relax(problem, box), jnp.tile(parents.bound, 2)
    # A bound that has overflowed to NaN fails this test too.
    bounds = jnp.where(is_bounded & (relaxation.bound < inherited), relaxation.bound, inherited)
    powers = problem.at_the_limit(relaxation.powers)
    values = problem.value(powers)
    proposed = jnp.where(is_bounded, values - relaxation.allowance, 0)
    record = _with_better_points(record, owners, proposed, powers)

    level = record.value[owners] * (1 + task.tol[owners])
    box = narrow(problem, box, relaxation, level)
    side, middle = choose_cut(problem, box, relaxation.chords)
    # Once the bound is within rounding of a point's value, no cut can lower it.
    can_fall = (side >= 0) & (relaxation.bound > values + 2 * relaxation.allowance)
    is_open = is_bounded & (bounds > level) & can_fall
    children = Waiting(box.low.T, box.high.T, bounds, side, middle, owners)
    pool, is_stored = _put(pool, children, is_open)

    # Of a box that stays in the pool, the ends that were cut off have left it.
    left = jnp.where(is_box, jnp.where(is_stored, level, bounds), 0)
    record = record._replace(
        bound=record.bound.at[owners].max(left),
        boxes=record.boxes.at[owners].add(is_bounded.astype(np.int32)),
        has_overflowed=record.has_overflowed.at[owners].max(is_open & ~is_stored),
    )
    return pool._replace(record=record)


def advance(sizes: Sizes, task: Task, pool: Pool) -> Pool:
    """A run of rounds, or as many as it takes to empty the pool. Then what is left is sorted."""

    def is_due(state: tuple[Pool, Array]) -> Array:
        pool, rounds = state
        return (pool.held > 0) & (rounds < sizes.rounds)

    def one_more(state: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, rounds = state
        return _round(sizes, task, pool), rounds + 1

    pool, _ = jax.lax.while_loop(is_due, one_more, (pool, 0 * pool.held))
    return jax.lax.cond(pool.held > 0, _in_order, lambda pool: pool, pool)


def summary(pool: Pool) -> Record:
    """The record, with a `bound` that covers the boxes in the pool as well."""
    waiting, record = pool.waiting, pool.record
    bound = record.bound.at[waiting.owner].max(jnp.where(_is_held(pool), waiting.bound, 0))
    return record._replace(bound=jnp.maximum(bound, record.value))
