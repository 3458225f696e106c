"""Every public solver gives the same answer however the same question is put.

A solver joins with one line in `SOLVERS`, and then meets every test here. Compiling is the cost, so
each gets only three programs. The first is a real batch, whose plain rows are the reference. The
other two each combine several changes that would need a program of their own.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dcprox_jax as dc
from dcprox_jax._logdet.method import Method
from dcprox_jax._logdet.problem import Problem
from dcprox_jax._runtime import platform
from dcprox_jax.program import LogDet, LogDetProgram, TraceBudget
from tests.instances import normal, stack

RX, TX = 2, 3
STATIONS = [2, 1]  # their antennas, where there are several
# With tied weights the optimal rates are not unique, and Newton's matrices can be singular.
WEIGHTS = [4, 4, 4, 4], [5, 3, 4, 4]
ROWS = 4 * len(WEIGHTS)  # of a batch: one for each of the `variants` and each choice of weights


class Cell(NamedTuple):
    """The data from which each solver's arguments are made. All may have leading batch axes."""

    h: Any  # (user, rx, tx)
    weights: Any  # (user,)
    noise: Any
    power: Any

    @property
    def channels(self):
        return [self.h[..., k, :, :] for k in range(self.h.shape[-3])]

    @property
    def cap(self):
        return times_identity(self.power, TX)

    @property
    def covariances(self):
        """A Σₖ for each user, and then a cap, all in the unit of the noise."""
        sigmas = [h.mT.conj() @ h + times_identity(self.noise, TX) for h in self.channels]
        return *sigmas, times_identity(self.power * self.noise, TX)

    @property
    def lam(self):
        return self.weights[..., 0] / self.weights[..., 1]

    @property
    def heard_weights(self):
        """A silent user is left out, or it would hold a fair utility at zero."""
        return self.weights * self.h.any(axis=(-2, -1))

    @property
    def rows(self):
        """Each user's strongest mode, as the channel of a user with one antenna."""
        _, gains, modes = jnp.linalg.svd(self.h)
        return gains[..., :1, None] * modes[..., :1, :]

    @property
    def network(self):
        """Keywords for two stations. A user that hears the second weakly has only the first."""
        energy = (abs(self.h) ** 2).sum(-2)
        is_near = energy[..., -1] > 0.3183 * energy.sum(-1)  # no ratio of small integers
        return {
            "stations": STATIONS,
            "station_power": self.power[..., None],
            "serving": jnp.stack([jnp.ones_like(is_near), is_near], -1),
            "noise": self.noise[..., None],
            "real": False,
        }

    @property
    def log_noise(self):
        """What the unit of the noise adds to Σ wₖ logdet(noise · I + HₖXHₖᴴ)."""
        return self.weights.sum(-1) * RX * jnp.log(self.noise)


def times_identity(number, n):
    return number[..., None, None] * np.eye(n, dtype=number.dtype)


def solve(problem, method=None):
    return (dc.solve_batch if problem.batch_shape else dc.solve)(problem, method)


def vmapped(function):
    """For a solver that leaves batches to `jax.vmap`."""
    return lambda c: (jax.vmap(function) if c.h.ndim > 3 else function)(c)


# Each of these takes a cell, and returns the result and the numbers that must not change.


def private(c):
    cap = times_identity(c.power / c.noise, TX)
    found = solve(dc.PrivateBroadcast.from_channels(*c.channels, cap, c.lam))
    return found, found.value


def private_by_dcprox(c):
    found = solve(dc.PrivateBroadcast(*c.covariances, c.lam), dc.DCProx())
    return found, found.value - (c.lam - 1) * TX * jnp.log(c.noise)


def common(c):
    found = solve(dc.CommonBroadcast(*c.covariances, alpha=0.9, beta=0.6, lam=c.lam))
    return found, found.value - (c.lam - 1 + 0.9 - 0.6) * TX * jnp.log(c.noise)


def brascamp_lieb(c):
    found = solve(dc.BrascampLieb([c.channels], [c.cap], c.weights, beta=[6], rho=c.noise))
    return found, found.value - c.log_noise


def log_det_program(c):
    base = times_identity(c.noise, RX)
    terms = [LogDet(-c.weights[..., k], {"X": h}, base) for k, h in enumerate(c.channels)]
    found = solve(LogDetProgram(terms, [TraceBudget({"X": TX}, c.power)]))
    return found, found.value + c.log_noise


def _nothing(x, c):
    return 0 * jnp.vdot(x, x).real


def _received(x, c):
    return jnp.sum(c.weights[:, None] * jnp.abs(c.h @ x) ** 2)


def _into_ball(x, step, c):
    return x / jnp.maximum(jnp.linalg.norm(x) / jnp.sqrt(c.power), 1)


def strongest_beam(c):
    init = np.ones(TX, c.h.dtype)
    found = dc.program.minimize(_nothing, _received, init, prox=_into_ball, args=(c,), starts=1)
    return found, found.value / c.noise


def constant(c):
    weights = c.weights * c.h.any(axis=(1, 2))  # a map of zero must have no weight
    found = dc.brascamp_lieb_constant(c.channels, weights * TX / (RX * weights.sum()), real=True)
    return found, found.log_constant + TX / 2 * jnp.log(c.noise)


def two_receivers(function, c, **options):
    return function(*c.channels, noise1=c.noise, noise2=c.noise, real=False, **options)


def region(c):
    found = two_receivers(dc.capacity_region, c, cap=c.cap, points=4)
    corners = jnp.sum(c.weights * found.rates.max(-2), -1)
    return found, jnp.stack([corners, found.rates.sum(-1).max(-1)], -1)


def weighted_sum(c):
    found = two_receivers(dc.weighted_sum_rate, c, weights=c.weights, power=c.power)
    return found, found.rate


def common_region(c):
    found = two_receivers(dc.common_capacity_region, c, cap=c.cap, weights=[(7, 4, 2), (7, 2, 4)])
    return found, jnp.sort(found.rate)


def secrecy(c):
    noises = {"noise_bob": c.noise, "noise_eve": c.noise}
    found = dc.secrecy_capacity(*c.channels, c.power, real=False, **noises)
    return found, found.rate


def many_users(function, c, is_uplink=False):
    h, noise = (c.h.mT, c.noise) if is_uplink else (c.h, c.noise[..., None])
    found = function(h, power=c.power, weights=c.weights, noise=noise, real=False)
    return found, jnp.stack([found.rate, jnp.sum(c.weights * found.rates, -1)], -1)


def matched_filters(c):
    precoders = c.h.mT.conj() / c.noise[..., None, None, None] ** 0.5
    rates = dc.precoded_rates(c.h, precoders, noise=c.noise[..., None], real=False)
    return None, jnp.sum(c.weights * rates, -1)


def fair_network(h, c, utility):
    found = dc.linear_precoding(h, weights=c.heard_weights, utility=utility, **c.network)
    return found, found.rate * c.heard_weights.sum(-1)


def least_power(c):
    found = dc.least_power(c.rows, rates=c.heard_weights / 8, **c.network)
    return found, found.power


def links(c, utility):
    """Transmitter j reaches receiver k with the gain ‖HₖHⱼᴴ‖, which no rotation changes."""
    overlaps = c.h[..., :, None, :, :] @ c.h[..., None, :, :, :].mT.conj()
    gain = jnp.linalg.norm(overlaps / c.noise[..., None, None, None, None], axis=(-2, -1))
    noise, options = c.noise[..., None], {"weights": c.heard_weights, "utility": utility}
    found = dc.power_control(gain * noise[..., None], power=c.power, noise=noise, **options)
    return found, found.rate * c.heard_weights.sum(-1)


class Solver(NamedTuple):
    run: Callable[[Cell], tuple[Any, Any]]
    users: int = 4  # a solver for two takes no silent user
    has_roles: bool = False  # as Bob and Eve do, so that the users' order matters
    has_stations: bool = False  # so that antennas may be mixed only within each
    seed: int = 0
    power: int = 2


# An instance in which some user gets two streams. Only then has a real covariance the antisymmetric
# directions, along which a Newton matrix can be singular.
TWO_STREAMS = {"seed": 5, "power": 10}


# A key lists the exported names that the line covers, and then any variant after a slash.
SOLVERS = {
    "solve solve_batch PrivateBroadcast": Solver(private, users=2, has_roles=True),
    "CommonBroadcast": Solver(common, users=2, has_roles=True),
    "BrascampLieb": Solver(brascamp_lieb),
    "LogDetProgram": Solver(log_det_program),
    "DCProx": Solver(private_by_dcprox, users=2, has_roles=True),
    "minimize": Solver(vmapped(strongest_beam)),
    "brascamp_lieb_constant": Solver(vmapped(constant)),
    "capacity_region": Solver(region, users=2),
    "weighted_sum_rate": Solver(weighted_sum, users=2),
    "common_capacity_region": Solver(common_region, users=2),
    "secrecy_capacity": Solver(secrecy, users=2, has_roles=True),
    "downlink_capacity": Solver(lambda c: many_users(dc.downlink_capacity, c), **TWO_STREAMS),
    "uplink_capacity": Solver(
        lambda c: many_users(dc.uplink_capacity, c, is_uplink=True), **TWO_STREAMS
    ),
    "linear_precoding": Solver(lambda c: many_users(dc.linear_precoding, c)),
    "precoded_rates": Solver(matched_filters),
    # Only a local maximum is promised. Seed 0 has two, and rounding decides between them.
    "linear_precoding/proportional": Solver(
        lambda c: fair_network(c.h, c, "proportional"), has_stations=True, seed=1
    ),
    "linear_precoding/max-min": Solver(
        lambda c: fair_network(c.rows, c, "max-min"), has_stations=True
    ),
    "least_power": Solver(least_power, has_stations=True),
    "baseline_precoding": Solver(
        lambda c: many_users(functools.partial(dc.baseline_precoding, scheme="greedy"), c)
    ),
    **{
        f"power_control/{utility}": Solver(functools.partial(links, utility=utility))
        for utility in ("sum", "max-min", "proportional")
    },
}
NOT_SOLVERS = {"certify", "enable_compilation_cache", "from_db", "from_dbm"}


def each_solver(applies=lambda solver: True):
    chosen = {name.split()[-1]: solver for name, solver in SOLVERS.items() if applies(solver)}
    return pytest.mark.parametrize("solver", chosen.values(), ids=chosen)


def integer_cells(solver):
    h = np.random.default_rng(solver.seed).integers(-2, 3, (solver.users, RX, TX))
    noise, power = np.array(1), np.array(solver.power)
    return [Cell(h, np.array(w[: solver.users]), noise, power) for w in WEIGHTS]


def cast(cell, dtype):
    return Cell(cell.h.astype(dtype), *(a.astype(np.finfo(dtype).dtype) for a in cell[1:]))


def variants(solver, dtype):
    """For each way of putting the question, a cell for each choice of weights."""
    rng, is_complex = np.random.default_rng(1), dtype is complex
    receive = np.linalg.qr(normal(rng, (solver.users, RX, RX), is_complex))[0]
    blocks = STATIONS if solver.has_stations else [TX]
    unitaries = (np.linalg.qr(normal(rng, (n, n), is_complex))[0] for n in blocks)
    transmit = scipy.linalg.block_diag(*unitaries)
    order = np.roll(np.arange(solver.users), 0 if solver.has_roles else 1)
    changes = {
        "plain": lambda c: c,
        "physical units": lambda c: c._replace(h=1e-6 * c.h, noise=1e-12 * c.noise),
        "reordered": lambda c: c._replace(h=c.h[order], weights=c.weights[order]),
        "rotated": lambda c: c._replace(h=receive @ c.h @ transmit),
    }
    cells = integer_cells(solver)
    return {name: [cast(change(c), dtype) for c in cells] for name, change in changes.items()}


def answer(run, cell):
    """The numbers of a solver, which must have converged."""
    # The strict rules of the other tests would only clutter the functions above.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found, numbers = jax.device_get(run(cell))
    assert found is None or np.all(found.converged), found.message
    return numbers


@functools.cache
def real_batch(solver):
    """The answers to `variants` in float64, from one batch."""
    cells = variants(solver, float)
    numbers = answer(solver.run, stack([cell for row in cells.values() for cell in row]))
    return dict(zip(cells, np.split(numbers, len(cells)), strict=True))


def assert_same(solver, numbers, tol=1e-7, name=""):
    """As the real batch's plain rows. The default tolerance is ten times the solvers' own."""
    expected = real_batch(solver)["plain"]
    assert np.all(np.abs(expected) > 0.1), "a trivial answer would agree with anything"
    np.testing.assert_allclose(numbers, expected, rtol=tol, equal_nan=False, err_msg=name)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    """A chunk just as large as the batch compiles and runs several times as fast."""
    monkeypatch.setattr(platform, "full_chunk", lambda entries: ROWS)


@each_solver()
def test_physical_units_give_the_answer_of_unit_noise(solver):
    assert_same(solver, real_batch(solver)["physical units"])


@each_solver(lambda solver: not solver.has_roles)
def test_the_order_of_the_users_does_not_matter(solver):
    assert_same(solver, real_batch(solver)["reordered"])


@each_solver()
def test_a_unitary_change_of_antennas_does_not_matter(solver):
    assert_same(solver, real_batch(solver)["rotated"])


@each_solver()
def test_integer_arrays_give_the_answer_of_floats(solver):
    cells = integer_cells(solver)
    assert_same(solver, answer(solver.run, stack(cells * (ROWS // len(cells))))[: len(cells)])


@each_solver()
def test_one_complex_instance_with_a_silent_user_gives_its_row_in_the_real_batch(solver):
    def with_silent_user(c):
        return c._replace(h=np.insert(c.h, 1, 0, axis=0), weights=np.insert(c.weights, 1, 4))

    for name, cells in variants(solver, complex).items():
        cells = map(with_silent_user, cells) if solver.users > 2 else cells
        assert_same(solver, [answer(solver.run, cell) for cell in cells], name=name)


@each_solver()
def test_float32_under_jit_gives_the_answer_of_float64_outside(solver):
    jitted = jax.jit(solver.run)
    for name, cells in variants(solver, np.float32).items():
        numbers = np.stack([answer(jitted, cell) for cell in cells])
        assert numbers.dtype == np.float32
        assert_same(solver, numbers, tol=1e-3, name=name)


def test_no_exported_solver_is_missing():
    def solves(item):
        is_class = inspect.isclass(item)
        return issubclass(item, Problem | Method) if is_class else callable(item)

    modules = dc, dc.program
    exported = {name for m in modules for name in m.__all__ if solves(getattr(m, name))}
    covered = {name for key in SOLVERS for name in key.partition("/")[0].split()}
    assert exported - NOT_SOLVERS == covered
