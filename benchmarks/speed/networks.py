"""The sum rate of networks: interfering cells against WMMSE, and a large cell-free network."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import in_turns, peak_gib, timed
from ..accuracy.hard_instances import normal

POWER = 10.0
NETWORK = {"axes": "... user bs rx tx", "stations": "bs", "unit": "nats", "progress": False}
WMMSE_TOL, WMMSE_RATIO, CELL_FREE_SECONDS, CELL_FREE_GIB = 1e-6, 2, 1, 1
_WMMSE_MAX_STEPS, _BISECTIONS = 20_000, 40


def network(count: int, users: int, stations: int, rx: int, tx: int, own_gain: float) -> np.ndarray:
    """Rayleigh channels with gains from −20 to 5 dB. User k's own station is k mod `stations`."""
    rng = np.random.default_rng(0)
    gains = 10 ** rng.uniform(-2, 0.5, (count, users, stations))
    gains[:, np.arange(users), np.arange(users) % stations] *= own_gain
    return normal(rng, count, users, stations, rx, tx) * np.sqrt(gains)[..., None, None]


def _wmmse(h: jax.Array, tol: float) -> jax.Array:
    users, stations, rx, _ = h.shape
    own = np.arange(users) % stations
    is_served = own == np.arange(stations)[:, None]
    seen = h[:, own]  # from the station of each user j, at each user k

    def within_limits(matrices: jax.Array, targets: jax.Array) -> jax.Array:
        """(matrix + price · I)⁻¹ target, with each station's price found by bisection."""
        values, vectors = jnp.linalg.eigh(matrices)
        turned, values = vectors[own].conj().mT @ targets, jnp.maximum(values, 0)
        sizes = is_served @ jnp.sum(jnp.abs(turned) ** 2, axis=2)

        def halve(_: int, ends: tuple) -> tuple:
            price = (ends[0] + ends[1]) / 2
            is_over = jnp.sum(sizes / (values + price[:, None]) ** 2, axis=1) > POWER
            return jnp.where(is_over, price, ends[0]), jnp.where(is_over, ends[1], price)

        highest = jnp.sqrt(sizes.sum(axis=1) / POWER) + 1e-30
        _, price = jax.lax.fori_loop(0, _BISECTIONS, halve, (0 * highest, highest))
        return vectors[own] @ (turned / (values + price[:, None])[own, :, None])

    def step(state: tuple) -> tuple:
        v, rate, _, count = state
        arrivals = seen @ v
        signal = jnp.einsum("kkab->kab", arrivals)
        u = jnp.linalg.solve(jnp.eye(rx) + jnp.sum(arrivals @ arrivals.conj().mT, axis=1), signal)
        w = jnp.linalg.inv(jnp.eye(rx) - u.conj().mT @ signal)
        back = h.conj().mT @ u[:, None]
        matrices = jnp.sum(back @ w[:, None] @ back.conj().mT, axis=0)
        v = within_limits(matrices, back[np.arange(users), own] @ w)
        return v, jnp.sum(jnp.linalg.slogdet(w)[1]), rate, count + 1

    def running(state: tuple) -> jax.Array:
        _, rate, previous, count = state
        return (jnp.abs(rate - previous) > tol * rate) & (count < _WMMSE_MAX_STEPS)

    matched = h[np.arange(users), own].conj().mT
    used = is_served @ jnp.sum(jnp.abs(matched) ** 2, axis=(1, 2))
    start = matched * jnp.sqrt(POWER / used)[own, None, None]
    return jax.lax.while_loop(running, step, (start, 0.0, -1.0, 0))[1]


@jax.jit
def wmmse(h: jax.Array, tol: float) -> jax.Array:
    """Sum rates in nats, by the method of Shi, Razaviyayn, Luo and He (2011), for a batch."""
    return jax.lax.map(lambda one: _wmmse(one, tol), h, batch_size=8)


def cell_free(quick: bool) -> None:
    section("Cell-free", "One network in which all stations serve all users, at 10 dB a station.")
    table("Work", "Steps", "Time", "Peak memory", "Verdict")
    users, stations = (2, 2) if quick else (32, 64)
    h = network(1, users, stations, 1, 4, own_gain=1)[0]
    work = functools.partial(dc.linear_precoding, h, station_power=POWER, **NETWORK)
    found = work()
    (seconds,), gib = in_turns(work, runs=3), peak_gib()
    outcome = verdict(seconds <= CELL_FREE_SECONDS and gib <= CELL_FREE_GIB, bool(found.converged))
    label = f"{stations} stations of 4 antennas, {users} users"
    row(label, int(found.steps), duration(seconds), f"{gib:.2f} GiB", outcome)


def cells(quick: bool) -> None:
    section(
        "Interfering cells",
        "Three stations of 4 antennas and six users of 2, at 10 dB. The peer is a jitted, batched "
        "WMMSE from matched filters, run until a step changes the rate by less than 1e-6 of it.",
    )
    table("Work", "Rate", "WMMSE's", "Time", "WMMSE's", "Times as fast", "At least", "Verdict")
    h = network(8, 2, 2, 1, 2, 9) if quick else network(1000, 6, 3, 2, 4, own_gain=9)
    serving = np.arange(h.shape[1]) % h.shape[2]
    timed(functools.partial(wmmse, h, 1.0))  # compiles, and stops at once
    theirs, rates = timed(functools.partial(wmmse, h, WMMSE_TOL))
    work = functools.partial(
        dc.linear_precoding, h, station_power=POWER, serving=serving, **NETWORK
    )
    found = work()
    (ours,) = in_turns(work, runs=2)
    is_met = theirs >= WMMSE_RATIO * ours and found.rate.mean() >= rates.mean()
    means = f"{found.rate.mean():.4f}", f"{rates.mean():.4f}"
    times = duration(ours), duration(theirs), figure(theirs / ours), WMMSE_RATIO
    row(f"{len(h):,} networks", *means, *times, verdict(is_met, bool(np.all(found.converged))))


# The large network comes first, so that the peak memory is its own.
PARTS = {part.__name__: part for part in (cell_free, cells)}


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(PARTS))
    args = options.parse_args(argv)
    _command.begin("Networks", args.quick)
    for name in (name for name in PARTS if name in args.rows):
        PARTS[name](args.quick)


if __name__ == "__main__":
    main()
