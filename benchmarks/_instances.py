"""The seeded instances that the benchmarks share."""

import functools
from typing import Any

import jax

import dcprox_jax as dc

FAMILIES = {
    "wishart": dc.synthetic.wishart,
    "spread": dc.synthetic.spread,
    **{f"rayleigh{db}": functools.partial(dc.synthetic.rayleigh, snr_db=db) for db in (0, 15, 30)},
}
PROBLEMS = {
    "private": dc.synthetic.wishart,
    "common": functools.partial(dc.synthetic.wishart, common=True),
    "brascamp-lieb": dc.synthetic.brascamp_lieb,
}


def standard(name: str, n: int, seed: int = 0, **options: Any) -> Any:
    """One of the three problems, with `wishart` matrices and the usual weights."""
    return PROBLEMS[name](jax.random.key(seed), n, **options)


def solve(problem: Any, **options: Any) -> dc.Solution:
    """The call that a user would make, for one instance or for a batch."""
    if problem.batch_shape:
        return dc.solve_batch(problem, progress=False, **options)
    return dc.solve(problem, **options)
