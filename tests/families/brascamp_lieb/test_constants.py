import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy.rate_checks import log_constant

YOUNG = np.array([[[1.0, 0]], [[0, 1]], [[1, -1]]])
SKEWED = np.array([[[2.0, 0.3]], [[-1, 5]], [[0.1, 0.4]]])
WEIGHTS = np.array([0.9, 0.7, 0.4])
PLANES = np.stack([np.delete(np.eye(3), j, axis=0) for j in range(3)])


def young(weights):
    return np.prod((1 - weights) ** (1 - weights) / weights**weights) ** 0.5


@pytest.mark.parametrize("weights", [np.full(3, 2 / 3), WEIGHTS, np.array([0.999, 0.6, 0.401])])
def test_young(weights):
    found = dc.brascamp_lieb_constant(YOUNG, weights)
    assert found.converged
    assert_allclose(found.constant, young(weights), rtol=1e-12)


def test_hoelder():
    found = dc.brascamp_lieb_constant([np.eye(2)] * 2, [0.3, 0.7])
    assert found.converged
    assert_allclose(found.constant, 1, rtol=1e-13)


def test_loomis_whitney_and_a_change_of_variables():
    change = np.array([[2, 1, 0], [0, 1e-3, 1], [1, 0, 1e3]])
    for matrix in (np.eye(3), change):
        found = dc.brascamp_lieb_constant(PLANES @ matrix, [0.5] * 3)
        assert found.converged
        assert_allclose(found.constant, 1 / abs(np.linalg.det(matrix)), rtol=1e-9)


def test_complex_maps_of_different_sizes():
    # Young's inequality, with part of the weight on a unitary map as in Hölder's.
    maps = [*(1j * YOUNG), np.array([[0, 1j], [1, 0]])]
    found = dc.brascamp_lieb_constant(maps, [*(WEIGHTS / 2), 0.5])
    assert found.converged
    assert_allclose(found.constant, young(WEIGHTS), rtol=1e-12)


def test_covariance_attains_the_constant():
    found = jax.device_get(dc.brascamp_lieb_constant(SKEWED, WEIGHTS))
    images = (SKEWED @ found.covariance @ SKEWED.swapaxes(1, 2)).ravel()
    attained = (np.linalg.slogdet(found.covariance)[1] - WEIGHTS @ np.log(images)) / 2
    assert_allclose([attained, found.log_constant], log_constant(SKEWED[:, 0], WEIGHTS), rtol=1e-11)


@pytest.mark.parametrize(
    ("maps", "weights", "status"),
    [
        (YOUNG, [0.7, 0.7, 0.7], dc.Status.SCALING_CONDITION),
        (YOUNG, [0.6, 0.7, 0.7 - 1e-9], dc.Status.SCALING_CONDITION),
        (YOUNG, [1.2, 0.4, 0.4], dc.Status.SUBSPACE_CONDITION),
        (SKEWED, [1 + 1e-6, 0.5, 0.5 - 1e-6], dc.Status.SUBSPACE_CONDITION),
        (YOUNG[[0, 0, 1]], [0.6, 0.6, 0.8], dc.Status.SUBSPACE_CONDITION),
        (YOUNG[[0, 0, 0]], WEIGHTS, dc.Status.SUBSPACE_CONDITION),
        (YOUNG * [[[1]], [[1]], [[0]]], WEIGHTS, dc.Status.SUBSPACE_CONDITION),
    ],
)
def test_a_broken_condition_gives_infinity_and_the_reason(maps, weights, status):
    found = dc.brascamp_lieb_constant(maps, weights)
    assert int(found.status) == status
    assert found.constant == np.inf


def test_an_unattained_supremum_is_a_lower_bound_and_not_converged():
    found = dc.brascamp_lieb_constant(YOUNG, [1, 0.5, 0.5])
    assert int(found.status) == dc.Status.NOT_ATTAINED
    assert 1 - 1e-6 < found.constant <= 1 + 1e-12


def test_jit_vmap_and_derivatives():
    move = np.random.default_rng(0).normal(size=SKEWED.shape)
    shift = np.array([0.1, -0.3, 0.2])

    def along(t, weights):
        found = dc.brascamp_lieb_constant(SKEWED + t * move, weights + t * shift)
        return (found.log_constant, found.covariance), found.status

    run = jax.jit(jax.vmap(jax.jacrev(along, has_aux=True), (None, 0)))
    slopes, status = jax.device_get(run(0.0, np.stack([WEIGHTS, 2 * WEIGHTS, -WEIGHTS])))
    assert list(status) == [0, dc.Status.SCALING_CONDITION, dc.Status.INVALID_INPUT]
    ends = zip(along(1e-6, WEIGHTS)[0], along(-1e-6, WEIGHTS)[0], strict=True)
    for slope, (up, down) in zip(slopes, ends, strict=True):
        assert_allclose(slope[0], (up - down) / 2e-6, atol=1e-7)


def test_second_derivative_of_the_maximiser():
    move = np.random.default_rng(0).normal(size=SKEWED.shape)

    def covariance(t):
        return dc.brascamp_lieb_constant(SKEWED + t * move, WEIGHTS).covariance

    down, middle, up = map(np.asarray, map(covariance, (-1e-4, 0.0, 1e-4)))
    curvature = jax.jit(jax.hessian(covariance))(0.0)
    assert_allclose(curvature, (up - 2 * middle + down) / 1e-8, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("maps", "weights", "complaint"),
    [
        ([], [], "maps must be a non-empty sequence"),
        (YOUNG, [1, 1], r"weights must have shape \(3,\)"),
        (YOUNG, [1.5, 1, -0.5], "weights must be finite and at least 0"),
        (YOUNG * np.nan, WEIGHTS, r"maps\[0\] must be finite"),
        ([np.eye(2), np.eye(3)], [1, 1], r"maps\[1\] must have shape"),
    ],
)
def test_bad_input_is_named(maps, weights, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.brascamp_lieb_constant(maps, weights)
