"""Many users: speed in eigh-times and against CVXPY and WMMSE, large links, and gradients."""

import functools
import itertools
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import eigh_work, in_turns, peak_gib, timed
from ..accuracy.hard_instances import normal
from . import user_peers

POWER = 10.0
CALLS_TO_WARM_UP = 10  # a program is optimised by its tenth call at the latest
CVXPY_RATIO, CARRIER_GIB, CARRIER_RATIO, GRADIENT_SOLVES = 2000, 4, 15, 1.3
BATCHES = ((4, 1, 4), "power", 30), ((4, 2, 8), "power", 30), ((4, 2, 8), "antenna_power", 60)
WMMSE_TOL, WMMSE_RATIOS = 1e-6, {0: 1, 15: 1, 30: 8}
LINK_SECONDS, LINK_GIB, USER_RATIO = 1.5, 1, 10  # the ratio is for five times the users


def _rayleigh(*shape: int) -> np.ndarray:
    return normal(np.random.default_rng(0), *shape)


def _by(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _limit(name: str, antennas: int) -> dict[str, float]:
    return {name: POWER if name == "power" else POWER / antennas}


def _warmed(work: Callable[[], Any], seconds: float = 3) -> Any:
    """The result, once the calls have become many or long enough to be optimised."""
    timed(work)
    for _ in range(CALLS_TO_WARM_UP - 1):
        spent, result = timed(work)
        if (seconds := seconds - spent) < 0:
            break
    return result


def _one_instance(shape: Sequence[int], limit: str, has_weights: bool) -> tuple[float, Any]:
    """The time after compiling, and the result. `user_power` makes it an uplink."""
    h, (users, _, antennas) = _rayleigh(*shape), shape
    weights = np.random.default_rng(1).uniform(0.2, 2, users) if has_weights else None
    if limit == "user_power":
        work = functools.partial(dc.uplink_capacity, h.mT, user_power=POWER / users)
    else:
        work = functools.partial(dc.downlink_capacity, h, **_limit(limit, antennas))
    work = functools.partial(work, weights=weights, progress=False)
    found = _warmed(work)
    (seconds,) = in_turns(work, runs=3)
    jax.clear_caches()  # so that compiled programs do not add up in the peak memory
    return seconds, found


def links(quick: bool) -> None:
    section("Large links", "One downlink under a total power, at 10 dB.")
    table("Work", "Weights", "Steps", "Time", "Peak memory", "Verdict")
    cases = ((1, 256, 256), False), ((4, 32, 128), False), ((4, 32, 128), True)
    for shape, has_weights in [((2, 1, 2), False)] if quick else cases:
        (seconds, found), gib = _one_instance(shape, "power", has_weights), peak_gib()
        outcome = verdict(seconds <= LINK_SECONDS and gib <= LINK_GIB, bool(found.converged))
        label = _by(shape), "unequal" if has_weights else "equal"
        row(*label, int(found.steps), duration(seconds), f"{gib:.2f} GiB", outcome)


def users(quick: bool) -> None:
    counts, antennas = ((2, 10), 2) if quick else ((400, 2000), 8)
    section(
        "Many users",
        f"One instance with single-antenna users and {antennas} antennas at the base station, at "
        "10 dB. `user_power` is an uplink, and the other limits are downlinks.",
    )
    table("Limit", "Weights", *(f"{n:,} users" for n in counts), "Ratio", "At most", "Verdict")
    cases = list(itertools.product(("power", "antenna_power", "user_power"), (False, True)))
    for limit, has_weights in cases[: 1 if quick else None]:
        runs = [_one_instance((count, 1, antennas), limit, has_weights) for count in counts]
        (few, many), results = zip(*runs, strict=True)
        outcome = verdict(many <= USER_RATIO * few, all(found.converged for found in results))
        label = f"`{limit}`", "unequal" if has_weights else "equal"
        row(*label, duration(few), duration(many), figure(many / few), USER_RATIO, outcome)


def batches(quick: bool) -> None:
    section(
        "Batches",
        "The sum capacity of Rayleigh channels at 10 dB, as users × rx × tx. An eigh-time is one "
        "jitted `eigh` of every HHᴴ. CVXPY's time is the median over a few instances, after it has "
        "compiled the parametrised problem.",
    )
    headings = "Time", "Eigh-times", "At most", "Verdict", "× CVXPY", "At least", "Verdict"
    table("Work", "Mean steps", *headings)
    for shape, limit, target in BATCHES[: 1 if quick else None]:
        h, rows = _rayleigh(20 if quick else 10_000, *shape), shape[0] * shape[1]
        options = {**_limit(limit, shape[2]), "unit": "nats", "progress": False}
        work = functools.partial(dc.downlink_capacity, h, **options)
        found = work() if quick else _warmed(work)
        seconds, unit = in_turns(work, eigh_work((len(h), rows, rows), h.dtype), runs=5)
        is_right, against = bool(np.all(found.converged)), ("", "", "")
        if limit == "power":
            solve = user_peers.cvxpy_sum_capacity(shape, POWER)
            times, rates = zip(*(timed(functools.partial(solve, a)) for a in h[:8]), strict=True)
            is_right &= np.allclose(rates, found.rate[:8], rtol=1e-5)
            ratio = statistics.median(times[1:]) * len(h) / seconds
            against = figure(ratio), figure(CVXPY_RATIO), verdict(ratio >= CVXPY_RATIO, is_right)
        speed = duration(seconds), figure(seconds / unit), target
        outcome = verdict(seconds <= target * unit, is_right)
        row(
            f"{len(h):,} of {_by(shape)}, `{limit}`",
            f"{found.steps.mean():.1f}",
            *speed,
            outcome,
            *against,
        )


def precoding(quick: bool) -> None:
    section(
        "Linear precoding",
        "Against a jitted, batched WMMSE from regularised zero forcing, run until a step changes "
        "the rate by less than 1e-6 of it. Rates are means, in nats.",
    )
    table("Work", "Rate", "WMMSE's", "Time", "WMMSE's", "Times as fast", "At least", "Verdict")
    h = _rayleigh(8, 2, 1, 2) if quick else _rayleigh(1000, 4, 2, 8)
    for snr_db, target in WMMSE_RATIOS.items():
        power = 10 ** (snr_db / 10)
        work = functools.partial(dc.linear_precoding, h, power=power, unit="nats", progress=False)
        found = work() if quick else _warmed(work)
        timed(functools.partial(user_peers.wmmse, h, power, 1.0))  # compiles, and stops at once
        theirs, (rates, _) = timed(functools.partial(user_peers.wmmse, h, power, WMMSE_TOL))
        (ours,) = in_turns(work, runs=3)
        is_met = theirs >= target * ours and found.rate.mean() >= rates.mean()
        means = f"{found.rate.mean():.4f}", f"{rates.mean():.4f}"
        times = duration(ours), duration(theirs), figure(theirs / ours), target
        label = f"{len(h):,} of {_by(h.shape[1:])}, {snr_db} dB"
        row(label, *means, *times, verdict(is_met, bool(np.all(found.converged))))


def carriers(quick: bool) -> None:
    shape, counts = ((2, 1, 2), (2, 20)) if quick else ((8, 4, 64), (120, 1200))
    section(
        "Many carriers", f"One downlink of {_by(shape)} with antenna powers, at 10 dB a carrier."
    )
    table("Carriers", "Steps", "Time", "Peak memory")
    times, is_right = [], True
    for count in counts:
        options = {"antenna_power": count * POWER / shape[2], "axes": "carrier user rx tx"}
        work = functools.partial(dc.downlink_capacity, _rayleigh(count, *shape), **options)
        work(tol=np.finfo(float).max)  # compiles, and takes no step
        seconds, found = timed(work)
        gib = peak_gib()
        row(f"{count:,}", int(found.steps), duration(seconds), f"{gib:.2f} GiB")
        times, is_right = [*times, seconds], is_right and bool(found.converged)
    ratio = times[1] / times[0]
    outcome = verdict(ratio <= CARRIER_RATIO and gib <= CARRIER_GIB, is_right)
    print(
        f"\nRatio of times {ratio:.1f}; at most {CARRIER_RATIO}, in {CARRIER_GIB} GiB: {outcome}."
    )


def gradients(quick: bool) -> None:
    section("Gradients", "Jitted `value_and_grad` of `rate` in the channels and the limit.")
    table("Work", "Solve", "With gradient", "Solves", "At most", "Verdict")
    h = _rayleigh(4, 2, 1, 2) if quick else _rayleigh(1000, 4, 2, 8)
    cases = [
        (dc.downlink_capacity, h, "power"),
        (dc.downlink_capacity, h, "antenna_power"),
        (dc.uplink_capacity, h.swapaxes(-1, -2), "user_power"),
        (dc.linear_precoding, h, "power"),
    ]
    for function, channels, name in cases[: 1 if quick else None]:

        def total(h: jax.Array, limit: float, function: Any = function, name: str = name) -> Any:
            return jnp.sum(function(h, **{name: limit}).rate)

        given = jnp.asarray(channels), _limit(name, h.shape[-1])[name]
        works = [
            functools.partial(jax.jit(f), *given)
            for f in (total, jax.value_and_grad(total, (0, 1)))
        ]
        is_finite = all(np.isfinite(a).all() for work in works for a in jax.tree.leaves(work()))
        unit, seconds = in_turns(*works, runs=5)
        times = duration(unit), duration(seconds), figure(seconds / unit), GRADIENT_SOLVES
        label = f"`{function.__name__}`, {len(h):,} of {_by(h.shape[1:])}, `{name}`"
        row(label, *times, verdict(seconds <= GRADIENT_SOLVES * unit, is_finite))


# The parts that report the peak memory come first, the smaller one before the larger.
PARTS = {part.__name__: part for part in (links, carriers, users, batches, precoding, gradients)}


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", list(PARTS))
    args = options.parse_args(argv)
    _command.begin("Many users", args.quick, ["cvxpy"])
    for name in (name for name in PARTS if name in args.rows):
        PARTS[name](args.quick)


if __name__ == "__main__":
    main()
