"""The default method against values that a separate solver found."""

import functools

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from tests import reference
from tests.instances import assert_trees_close, member, objective, stack, violation

EASY_IN_SINGLE = ("wishart", "rayleigh0", "rayleigh15", "watts", "brascamp_lieb")


def shared_shape(name, single):
    """The shape that a case is enlarged to, where compiling its own would test nothing new."""
    if name.startswith("brascamp_lieb"):
        return (4, 8)
    if any(word in name for word in ("few_receive", "measured", "two_minima")):
        return None if name.startswith("private_few") and not single else (4, 4)
    return (16, 16) if single and "rayleigh" not in name else None


@functools.cache
def brascamp_lieb_under_vmap():
    names = reference.names("brascamp_lieb")
    problems = stack([reference.load(name, shape=shared_shape(name, False))[0] for name in names])
    solutions = jax.vmap(dc.solve)(problems)
    return {name: member(solutions, i) for i, name in enumerate(names)}


def relative_error(found, value):
    # One case has the value zero, where only an absolute error makes sense.
    return abs(float(found) - value) / (abs(value) if abs(value) > 1e-12 else 1)


@pytest.mark.parametrize("name", reference.names())
def test_reaches_and_bounds_the_reference_value(name):
    problem, value = reference.load(name, shape=shared_shape(name, False))
    # These share one shape, so the same compilation also tests them as a batch.
    solution = brascamp_lieb_under_vmap()[name] if "brascamp" in name else dc.solve(problem)
    assert solution.converged
    assert relative_error(solution.value, value) <= 1e-8
    assert relative_error(objective(problem, solution.x), value) <= 1e-8
    assert violation(problem, solution.x) <= 1e-13
    assert solution.lower_bound <= value + 1e-11 * max(abs(value), 1)
    if not name.startswith("common") or problem.alpha >= problem.beta:
        assert relative_error(solution.lower_bound, value) <= 1e-6
        assert solution.optimality == dc.Optimality.PROVEN.value


@pytest.mark.parametrize("name", reference.names())
def test_single_precision_stays_single_and_tells_the_truth(name):
    problem, value = reference.load(name, single=True, shape=shared_shape(name, True))
    solution = dc.solve(problem)
    assert {a.dtype.name for a in jax.tree.leaves(solution)} <= {"float32", "complex64", "int32"}
    assert violation(problem, solution.x) <= 1e-5
    assert solution.lower_bound <= value + 1e-4 * max(abs(value), 1)
    if solution.converged or any(word in name for word in EASY_IN_SINGLE):
        assert solution.converged
        assert relative_error(solution.value, value) <= 1e-4
    else:
        assert int(solution.status) in (dc.Status.STALLED, dc.Status.MAX_STEPS)
        assert solution.residual > 1e-4


@reference.needs_shared
def test_measured_channels_paired_at_random_all_converge_under_vmap():
    h1 = np.load(reference.SHARED / "channels" / "intel5300_3x2.npz")["H"]
    h2 = np.random.default_rng(0).permutation(h1)

    def build(h1, h2):
        return dc.PrivateBroadcast.from_channels(h1, h2, np.eye(2) / 2, 1.5)

    solutions = jax.vmap(lambda h1, h2: dc.solve(build(h1, h2)))(h1, h2)
    assert np.count_nonzero(solutions.converged) == 16_200
    assert violation(build(h1, h2), solutions.x) <= 1e-13
    assert_trees_close(objective(build(h1, h2), solutions.x), solutions.value, 1e-10)
    assert np.all(np.asarray(solutions.gap) <= 1e-6 * np.maximum(np.abs(solutions.value), 1))
    for i in np.argsort(np.asarray(solutions.steps))[[0, 8000, -2, -1]]:
        padded = (np.pad(h[i], ((0, 1), (0, 2))) for h in (h1, h2))
        alone = dc.solve(dc.PrivateBroadcast.from_channels(*padded, np.eye(4) / 2, 1.5))
        assert_trees_close(member(solutions, i).value, alone.value, 1e-9)
