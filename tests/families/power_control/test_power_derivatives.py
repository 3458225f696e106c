"""Derivatives of power control against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import dcprox_jax as dc

UTILITIES = "sum", "max-min", "proportional"
LIMITS = "power", "user_power"
# At the optima of the sum and the proportional utility the first link is at its own limit, the
# total binds too, and two links share the rest. The sum switches the last link off.
ARGUMENTS = {
    "gain": np.diag([9, 6, 5, 0.1]) + np.random.default_rng(0).uniform(0.05, 0.3, (4, 4)),
    "user_power": np.array([0.2, 2.1, 1.9, 3]),
    "power": np.array(1.5),
    "weights": np.array([1.3, 1, 0.9, 0.4]),
    "noise": np.array([1, 0.8, 1.1, 0.9]),
}
POINT, unravel = ravel_pytree(ARGUMENTS)
DIRECTION = POINT * np.random.default_rng(1).normal(size=POINT.shape)


def difference(function, step=1e-5):
    return (function(POINT + step * DIRECTION) - function(POINT - step * DIRECTION)) / (2 * step)


@pytest.mark.parametrize("utility", UTILITIES)
def test_first_and_second_derivatives_match_differences(utility):
    def fields(point):
        best = dc.power_control(**unravel(point), utility=utility, tol=1e-13)
        return ravel_pytree((best.rate, best.upper_bound, best.rates, best.powers, best.prices))[0]

    @jax.jit
    def derivatives(point, cotangent):
        """Reverse mode for one combination of the fields, and forward mode over that."""

        def pulled_back(point):
            values, pull_back = jax.vjp(fields, point)
            return values, pull_back(cotangent)[0]

        return jax.jvp(pulled_back, (point,), (DIRECTION,))

    rate, *_ = cotangents = np.eye(15)
    (values, gradient), (slopes, _) = derivatives(POINT, rate)
    assert_allclose(slopes, difference(lambda x: derivatives(x, rate)[0][0]), atol=1e-8)
    assert_allclose(
        values[10:], ravel_pytree([unravel(gradient)[k] for k in LIMITS])[0], atol=1e-12
    )
    assert values[10] > 0.01
    assert utility == "max-min" or values[11] > 0.01
    for slope, cotangent in zip(slopes, cotangents, strict=True):
        (_, gradient), (_, curvature) = derivatives(POINT, cotangent)
        assert_allclose(gradient @ DIRECTION, slope, atol=1e-10)
        expected = difference(lambda x, cotangent=cotangent: derivatives(x, cotangent)[0][1])
        assert_allclose(curvature, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("utility", UTILITIES)
def test_gradients_under_vmap_are_the_prices_with_ties_zeros_and_invalid_instances(utility):
    plain, own = ARGUMENTS["gain"], np.eye(4)
    gains = np.stack([plain, 1 + own, own, plain * [0, 1, 1, 1], 0 * own, plain, -plain])
    limits = np.ones((len(gains), 4))
    limits[5, 0] = 0

    def rate(gain, limit):
        best = dc.power_control(gain, user_power=limit, utility=utility)
        return jnp.nan_to_num(best.rate + 0 * best.powers.sum()), best.prices["user_power"]

    slopes, prices = jax.jit(jax.vmap(jax.grad(rate, (0, 1), has_aux=True)))(gains, limits)
    assert np.isfinite(slopes[0]).all()
    assert np.isfinite(slopes[1]).all()
    is_finite = np.isfinite(prices)
    assert is_finite[:5].all()
    assert_allclose(np.asarray(slopes[1])[is_finite], np.asarray(prices)[is_finite], atol=1e-9)
