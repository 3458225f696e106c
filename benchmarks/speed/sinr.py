"""Max-min rates and the least power, for users with one antenna."""

import functools
import importlib.util
from collections.abc import Callable, Sequence

import numpy as np

import dcprox_jax as dc

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import in_turns, peak_gib, timed, warmed
from ..accuracy.hard_instances import normal
from .networks import CELL_FREE_GIB, CELL_FREE_SECONDS, NETWORK, POWER, network

CAPACITY_RATIO, MOREAU_RATIO, TARGET = 3, 100, 10.0
_CLUSTER = 8  # stations that serve a user


def cell_free(quick: bool) -> None:
    users, stations = (3, 9) if quick else (32, 64)
    section(
        "Cell-free",
        f"Max-min rates of {users} users, from {stations} stations of 4 antennas at 10 dB each.",
    )
    table("Serving", "Steps", "Time", "Peak memory", "Verdict")
    (h,) = network(1, users, stations, 1, 4, own_gain=1)
    places = np.argsort(np.argsort(-np.sum(abs(h) ** 2, axis=(2, 3))))
    for label, serving in ("all", None), (f"the {_CLUSTER} strongest", places < _CLUSTER):
        options = {"station_power": POWER, "serving": serving, "utility": "max-min", **NETWORK}
        work = warmed(functools.partial(dc.linear_precoding, h, **options), 1 if quick else 9)
        (seconds, found), gib = timed(work), peak_gib()
        is_met = seconds <= CELL_FREE_SECONDS and gib <= CELL_FREE_GIB
        outcome = verdict(is_met, bool(found.converged))
        row(label, int(found.steps), duration(seconds), f"{gib:.2f} GiB", outcome)


def joint(quick: bool) -> None:
    section(
        "Joint transmission",
        "Max-min rates of 6 users, from 8 stations of 4 antennas at 10 dB each, against "
        "`downlink_capacity` with that power divided among each station's antennas.",
    )
    table("Instances", "Mean steps", "Time", "The capacity's", "Ratio", "At most", "Verdict")
    h = network(4, 2, 2, 1, 2, own_gain=1) if quick else network(2000, 6, 8, 1, 4, own_gain=1)
    works = [
        functools.partial(dc.linear_precoding, h, station_power=POWER, utility="max-min"),
        functools.partial(dc.downlink_capacity, h, antenna_power=POWER / h.shape[-1]),
    ]
    works = [warmed(functools.partial(work, **NETWORK), 1 if quick else 2) for work in works]
    (ours, unit), found = in_turns(*works, runs=3), works[0]()
    outcome = verdict(ours <= CAPACITY_RATIO * unit, bool(np.all(found.converged)))
    times = duration(ours), duration(unit), figure(ours / unit), CAPACITY_RATIO
    row(f"{len(h):,}", f"{found.steps.mean():.1f}", *times, outcome)


def _cone_program(h: np.ndarray) -> Callable[[], np.ndarray]:
    """The least powers by Moreau, for channels (instance, user, tx). Only the solves are timed.

    The unknowns are each beam's real and imaginary parts. User k's cone holds Re(hₖvₖ)/√γ, then
    the parts of hₖvⱼ for each other user, then the noise's amplitude.
    """
    import moreau

    count, users, antennas = h.shape
    real, imaginary = np.dstack([h.real, -h.imag]), np.dstack([h.imag, h.real])
    values, beams, lengths = [], [], []
    for k in range(users):
        values += [real[:, k] / TARGET**0.5] + [real[:, k], imaginary[:, k]] * (users - 1)
        beams += [k, *np.delete(np.arange(users), k).repeat(2)]
        lengths += [2 * antennas] * (2 * users - 1) + [0]
    n, columns = 2 * h[0].size, np.array(beams)[:, None] * 2 * antennas + np.arange(2 * antennas)
    solver = moreau.CompiledSolver(
        n=n,
        m=len(lengths),
        P_row_offsets=np.arange(n + 1),
        P_col_indices=np.arange(n),
        A_row_offsets=np.cumsum([0, *lengths]),
        A_col_indices=columns.ravel(),
        cones=moreau.Cones(so_cone_dims=[2 * users] * users),
        settings=moreau.Settings(device="cpu", batch_size=count),
    )
    solver.setup(np.full((count, n), 2.0), -np.hstack(values))
    noise = np.tile(np.equal(lengths, 0) * 1.0, (count, 1))
    return lambda: np.sum(solver.solve(np.zeros((count, n)), noise).x ** 2, axis=1)


def least_power(quick: bool) -> None:
    section(
        "Least power",
        f"Rayleigh channels of 8 users and 16 antennas, and an SINR of {TARGET:g} for each, "
        "against the second-order cone program in Moreau. Times are for one instance of a batch.",
    )
    if importlib.util.find_spec("moreau") is None:
        print("\nSkipped: Moreau is absent; `pip install moreau` adds it.")
        return
    table("Instances", "Mean steps", "Time", "Moreau's", "Times as fast", "At least", "Verdict")
    h = normal(np.random.default_rng(0), *((4, 2, 3) if quick else (10_000, 8, 16)))
    work = functools.partial(dc.least_power, h, sinr=TARGET, axes="... user tx", progress=False)
    rival = _cone_program(h[:200])
    found, powers = warmed(work, 1 if quick else 2)(), rival()
    ours, theirs = in_turns(work, rival, runs=3) / np.array([len(h), len(powers)])
    is_right = np.all(found.converged) and np.allclose(found.power[:200], powers, rtol=1e-5)
    times = duration(ours), duration(theirs), figure(theirs / ours), MOREAU_RATIO
    outcome = verdict(theirs >= MOREAU_RATIO * ours, bool(is_right))
    row(f"{len(h):,}, and {len(powers)}", f"{found.steps.mean():.1f}", *times, outcome)


# The part that reports the peak memory comes first.
PARTS = {part.__name__: part for part in (cell_free, joint, least_power)}


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(PARTS))
    args = options.parse_args(argv)
    _command.begin("Max-min rates and the least power", args.quick)
    for name in (name for name in PARTS if name in args.rows):
        PARTS[name](args.quick)


if __name__ == "__main__":
    main()
