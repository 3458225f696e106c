"""Solve 10,000 complex 4×4 private-message broadcast instances with one call."""

import sys
from collections.abc import Sequence

import jax
import numpy as np

import dcprox_jax as dc

from . import _command
from ._markdown import duration, figure, row, table
from ._timing import fastest, timed, warmed


def main(argv: Sequence[str] | None = None) -> int:
    options = _command.parser(__doc__)
    options.add_argument("--instances", type=_command.positive, help="default: 10,000")
    options.add_argument("--size", type=_command.positive, help="antennas; default: 4")
    options.add_argument("--snr-db", type=float, default=15.0, help="default: 15")
    args = options.parse_args(argv)
    count = args.instances or (100 if args.quick else 10_000)
    n = args.size or (2 if args.quick else 4)

    title = f"{count:,} complex {n}×{n} Rayleigh broadcast channels at {args.snr_db:g} dB"
    _command.begin(title, quick=False)
    problem = dc.synthetic.rayleigh(jax.random.key(0), n, args.snr_db, batch=count)
    table("Quantity", "Measured")
    first, solution = timed(lambda: dc.solve_batch(problem))
    converged = int(np.sum(solution.converged))
    row("Converged", f"{converged:,} of {count:,}")
    row("Worst KKT residual", f"{np.max(solution.residual):.1e}")
    row("Worst gap to the proven lower bound", f"{np.max(solution.gap):.1e}")
    row("Time to the first answer", duration(first))
    seconds, _ = fastest(warmed(lambda: dc.solve_batch(problem)), budget=1.0)
    row("Time once warm", duration(seconds))
    row("Instances per second, once warm", figure(count / seconds))
    return 0 if converged == count else 1


if __name__ == "__main__":
    sys.exit(main())
