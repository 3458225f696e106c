"""The pool of boxes, made so small that its rare paths are taken."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.accuracy.link_checks import Links
from dcprox_jax._families.power_control import search
from dcprox_jax._search import SumRate, driver, pool

COUNT, USERS, SIZES = 12, 4, pool.Sizes(width=4, capacity=20, rounds=2)
GAINS = np.random.default_rng(0).exponential(10, (COUNT, USERS, USERS))
LINKS = Links.of(GAINS + 30 * np.eye(USERS))
ONES = np.ones((COUNT, USERS))
PROBLEM = SumRate(search.Links(LINKS.direct, LINKS.cross), ONES, ONES, None)
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * USERS), axis=-1).reshape(-1, 1, USERS)
ON_GRID = LINKS.utility("sum", GRID).max(axis=0)
init, run = (jax.jit(f, static_argnums=0) for f in (pool.init, driver._run))


def task(wanted=slice(None), tol=1e-8):
    """With no point known beforehand."""
    value = np.full(COUNT, np.nan)
    value[wanted] = 0
    return pool.Task(PROBLEM, value, np.full(COUNT, tol), np.full(COUNT, 10**6, np.int32))


def runs(task, state=None):
    """The record after each run, until the pool is empty."""
    state = state or init(SIZES, task)
    while state.held:
        state, record = run(SIZES, task, state)
        yield jax.device_get(record)


def test_the_bound_holds_after_every_run_and_when_boxes_do_not_fit():
    *_, record = records = list(runs(task()))
    bounds = np.array([record.bound for record in records])
    assert np.all(bounds >= ON_GRID)
    assert np.all(bounds[1:] <= bounds[:-1])
    is_closed = record.bound <= record.value * (1 + 2e-8)
    assert 0 < is_closed.sum() < COUNT
    assert np.all(is_closed | record.has_overflowed)
    assert_allclose(LINKS.utility("sum", record.powers), record.value, rtol=1e-12)


def test_a_tolerance_of_zero_ends_at_the_limit_of_precision():
    *_, record = runs(task(wanted=0, tol=0.0))
    assert record.boxes[0] < 10**4
    assert not record.boxes[1:].any()
    assert ON_GRID[0] <= record.bound[0] <= record.value[0] * (1 + 1e-13)


def test_a_box_of_no_width_leaves_the_pool_with_its_bound():
    state = jax.device_get(init(SIZES, task(wanted=0)))
    state = state._replace(waiting=state.waiting._replace(low=state.waiting.high))
    (record,) = runs(task(wanted=0, tol=0.0), state)
    assert record.boxes[0] == 1
    assert_allclose(record.bound[0], LINKS.utility("sum", ONES)[0], rtol=1e-13)
