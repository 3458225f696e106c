"""Speed in eigh-times, the cost of gradients, and DCProx's inner steps."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dcprox_jax as dc

from .. import _command
from .._instances import PROBLEMS, solve, standard
from .._markdown import duration, figure, row, section, table, verdict
from .._timing import eigh_work, fastest, in_turns, timed, warmed

ROUNDS = 5
# At most this many inner steps, and eigh-times.
DCPROX = {"private": (600, 400), "common": (1000, None)}
DCPROX_ROWS = {"dcprox": "private", "dcprox-common": "common"}


class Work(NamedTuple):
    n: int
    eigh_times: float
    snr_db: float | None = None  # given for batches of Rayleigh channels


SPEED = {
    "private": Work(500, 50),
    "common": Work(200, 400),
    "brascamp-lieb": Work(500, 110),
    "2x2-10dB": Work(2, 3.5, snr_db=10),
    "4x4-15dB": Work(4, 5.5, snr_db=15),
    "4x4-0dB": Work(4, 7, snr_db=0),
}
GRADIENTS = {"gradients-4": (4, (1000,)), "gradients-100": (100, ())}


def _instance(name: str, quick: bool) -> tuple[str, Any]:
    n, _, snr_db = SPEED[name]
    if snr_db is None:
        n = 6 if quick else n
        return f"{name}, n = {n}", standard(name, n)
    n, count = (2, 100) if quick else (n, 10_000)
    problem = dc.synthetic.rayleigh(jax.random.key(0), n, snr_db, batch=count)
    return f"{count:,} private rayleigh, {n}×{n}, {snr_db} dB", problem


def speed(names: Sequence[str], quick: bool) -> None:
    section(
        "Speed",
        "The default method at its default accuracy, after compilation. An eigh-time is one jitted "
        "`eigh` of the same size, dtype and batch shape, timed in this run. Single instances are "
        "solved inside a `jax.jit`, as in a user's own program.",
    )
    table("Work", "Converged", "Time", "One eigh", "Eigh-times", "At most", "Verdict")
    for name in names:
        label, problem = _instance(name, quick)
        if problem.batch_shape:
            work = warmed(functools.partial(solve, problem))
        else:
            work = functools.partial(jax.jit(dc.solve), problem)
        solution = work()
        x = jax.tree.leaves(solution.x)[0]
        eigh = eigh_work(x.shape, x.dtype)
        seconds, unit = in_turns(work, eigh, runs=1 if quick else ROUNDS, budget=1.0)
        target = SPEED[name].eigh_times
        done = np.asarray(solution.converged)
        times = duration(seconds), duration(unit), figure(seconds / unit), figure(target)
        outcome = verdict(seconds <= target * unit, done.all())
        row(label, f"{done.sum():,} of {done.size:,}", *times, outcome)


def _energy(solution: dc.Solution) -> jax.Array:
    return sum(jnp.vdot(x, x).real for x in jax.tree.leaves(solution.x))


def _loss_work(
    problem: Any, loss: Callable[[dc.Solution], jax.Array], differentiate: bool
) -> tuple[Callable[[], Any], bool]:
    """A compiled loss or its gradient, and whether all converged and is finite."""

    def total(problem: Any) -> tuple[jax.Array, jax.Array]:
        solution = (jax.vmap(dc.solve) if problem.batch_shape else dc.solve)(problem)
        return jnp.sum(loss(solution)), jnp.all(solution.converged)

    work = jax.jit(jax.value_and_grad(total, has_aux=True) if differentiate else total)
    result = work(problem)
    _, converged = result[0] if differentiate else result
    finite = all(np.isfinite(a).all() for a in jax.tree.leaves(result))
    return functools.partial(work, problem), bool(converged) and finite


def gradients(names: Sequence[str], sizes: Sequence[tuple[int, tuple[int, ...]]]) -> None:
    section(
        "Gradients",
        "Jitted `value_and_grad` with respect to every input. The unit is a jitted solve that "
        "returns only the value and the status.",
    )
    table("Work", "Gradient of", "Solve", "With gradient", "Solves", "At most", "Verdict")
    value = operator.attrgetter("value")
    for name in names:
        for n, batch in sizes:
            problem = standard(name, n, batch=batch)
            label = f"{name}, n = {n}" + (f", `vmap` of {batch[0]:,}" if batch else "")
            plain, solved = _loss_work(problem, value, differentiate=False)
            for what, loss, target in (("value", value, 1.3), ("‖x‖²", _energy, 3)):
                gradient, sound = _loss_work(problem, loss, differentiate=True)
                unit, seconds = in_turns(plain, gradient)
                times = duration(unit), duration(seconds), figure(seconds / unit), target
                row(label, what, *times, verdict(seconds <= target * unit, solved and sound))


def dcprox(problems: Sequence[str], quick: bool) -> None:
    section("DCProx", "Bregman PDHG inside DCA, on `wishart` at λ = 1.5, to `tol=1e-6`.")
    table("Work", "DCA steps", "Inner steps", "At most", "Eigh-times", "At most", "Verdict")
    n = 6 if quick else 500
    for name in problems:
        (most_steps, most_time), problem = DCPROX[name], standard(name, n)
        work = functools.partial(dc.solve, problem, dc.DCProx())
        jax.block_until_ready(work(tol=1e30))  # compiles the same program, without the wait
        eigh = eigh_work((n, n), float)
        before, _ = fastest(eigh, 0.5)
        seconds, solution = timed(functools.partial(work, tol=1e-6))
        eigh_times = 2 * seconds / (before + fastest(eigh, 0.5)[0])
        steps, inner = int(solution.steps), int(solution.inner_steps)
        met = inner <= most_steps and eigh_times <= (most_time or np.inf)
        figures = steps, inner, most_steps, figure(eigh_times), most_time or "–"
        row(f"{name}, n = {n}", *figures, verdict(met, bool(solution.converged)))


def main(argv: Sequence[str] | None = None) -> None:
    options = _command.parser(__doc__)
    _command.add_selection(options, "--rows", [*SPEED, *GRADIENTS, *DCPROX_ROWS])
    options.add_argument(
        "--gradients-of", nargs="+", choices=PROBLEMS, default=["private"], help="default: private"
    )
    args = options.parse_args(argv)
    _command.begin("Targets", args.quick)
    if names := [name for name in SPEED if name in args.rows]:
        speed(names, args.quick)
    if sizes := [size for name, size in GRADIENTS.items() if name in args.rows]:
        gradients(args.gradients_of, [(2, (10,))] if args.quick else sizes)
    if problems := [name for row_name, name in DCPROX_ROWS.items() if row_name in args.rows]:
        dcprox(problems, args.quick)


if __name__ == "__main__":
    main()
