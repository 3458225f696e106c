"""Capacity regions. Compiling dominates, so each function is compiled for one or two shapes."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dcprox_jax as dc
from benchmarks.accuracy import hard_instances
from benchmarks.accuracy import rate_checks as checks

RNG = np.random.default_rng(3)
H1, H2 = RNG.normal(size=(2, 2, 3)) + 1j * RNG.normal(size=(2, 2, 3))
CAP = np.array([[2, 0.5j, 0], [-0.5j, 1, 0.3], [0, 0.3, 3]])
LIMITS = {"cap": CAP, "power": 4.0}
NATS = {"unit": "nats", "noise1": np.eye(2), "noise2": np.eye(2)}
each_limit = pytest.mark.parametrize("limit", LIMITS)


def region(limit, h1=H1, h2=H2, size=1, **options):
    options = {limit: size * LIMITS[limit], **NATS, **options}
    found = jax.device_get(dc.capacity_region(h1, h2, points=24, **options))
    assert found.converged
    return found


def scalar(gain):
    return np.array([[gain**0.5, 0, 0], [0, 0, 0]], complex)


def uplink_optimum(weights, power):
    """The weighted sum rate of the dual multiple-access channel, by CVXPY."""
    (low, other), (high, favoured) = sorted(zip(weights, (H1, H2), strict=True), key=lambda p: p[0])
    p, q = (cp.Variable((2, 2), hermitian=True) for _ in range(2))
    last = np.eye(3) + favoured.conj().T @ q @ favoured
    both = last + other.conj().T @ p @ other
    objective = low * cp.log_det(both) + (high - low) * cp.log_det(last)
    constraints = [p >> 0, q >> 0, cp.real(cp.trace(p + q)) <= power]
    return cp.Problem(cp.Maximize(objective), constraints).solve(solver=cp.CLARABEL)


@each_limit
def test_every_point_is_achieved_and_meets_an_upper_bound(limit):
    error, gap = checks.region({"h1": H1, "h2": H2, limit: LIMITS[limit]}, region(limit))
    assert error < 1e-9
    assert gap < 1e-6


@each_limit
def test_hard_channels(limit):
    hard = hard_instances.channels(np.random.default_rng(0), 16, 2, 3)
    for h1, h2, cap in zip(*hard.values(), strict=True):
        given = {limit: cap if limit == "cap" else np.trace(cap).real}
        found = region(limit, h1, h2, **given)
        assert max(checks.region({"h1": h1, "h2": h2, **given}, found)) < 1e-6


def test_power_region_matches_the_dual_multiple_access_channel():
    found = region("power")
    for i in (0, 5, 12, 19, 23):
        expected = uplink_optimum(found.weights[i], LIMITS["power"])
        assert_allclose(found.weights[i] @ found.rates[i], expected, atol=1e-6)


@each_limit
def test_boundary_is_convex_and_evenly_spread(limit):
    found = region(limit)
    steps = np.diff(found.rates, axis=0)
    assert np.all(steps * [1, -1] >= -1e-9)
    assert np.all(steps[:-1, 0] * steps[1:, 1] - steps[:-1, 1] * steps[1:, 0] <= 1e-9)
    lengths = np.linalg.norm(steps / found.rates.max(axis=0), axis=1)
    assert lengths.max() < 2.5 * lengths.mean()
    assert (found.encoded_last[0], found.encoded_last[-1]) == (1, 2)


def test_corners_are_the_single_user_capacities():
    rates = region("cap").rates
    expected = [checks.information(h, CAP) for h in (H1, H2)]
    assert_allclose([rates[-1, 0], rates[0, 1]], expected, rtol=1e-13)


@each_limit
def test_region_grows_with_the_limit(limit):
    small, large = region(limit), region(limit, size=1.5)
    reach = np.max(small.weights @ large.rates.T, axis=1)
    assert np.all(reach > np.sum(small.weights * small.rates, axis=1) + 0.1)


@each_limit
def test_swapping_the_receivers_mirrors_the_region(limit):
    assert_allclose(region(limit, H2, H1).rates[::-1, ::-1], region(limit).rates, atol=1e-5)


@each_limit
def test_scalar_region_is_that_of_superposition_coding(limit):
    power = CAP[0, 0].real if limit == "cap" else LIMITS["power"]
    r1, r2 = region(limit, scalar(9), scalar(1)).rates.T
    assert_allclose(r2, np.log1p(power) - np.log1p(np.expm1(r1) / 9), atol=1e-9)
    assert_allclose(r1[[0, -1]], [0, np.log1p(9 * power)], atol=1e-12)


def test_identical_receivers_share_time():
    found = region("cap", H1, H1)
    assert_allclose(found.rates.sum(axis=1), checks.information(H1, CAP), rtol=1e-10)
    assert_allclose(np.diff(found.rates[:, 0]), found.rates[-1, 0] / 23, rtol=1e-6)
    assert np.all(found.encoded_last[1:-1] == 0)


@each_limit
def test_noise_and_real_signals(limit):
    mix = 1e-6 * np.array([[1, 0.5j], [0.2, 3]])
    found = region(limit, mix @ H1, noise1=mix @ mix.conj().T, real=True)
    assert_allclose(2 * found.rates, region(limit).rates, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"power": 1}, "exactly one of cap, power"),
        ({"cap": None}, "exactly one of cap, power"),
        ({"cap": np.eye(2)}, r"cap must have shape \(3, 3\)"),
        ({"cap": -CAP}, "cap must be .* semidefinite"),
        ({"cap": None, "power": -1.0}, "power must be finite and at least 0"),
        ({"h2": H2[:, :2]}, "h2 must have shape"),
        ({"h2": H2 * np.nan}, "h2 must be finite"),
        ({"h1": np.stack([H1] * 2), "h2": np.stack([H2] * 3)}, r"h1 \(2,\), h2 \(3,\)"),
        ({"noise1": np.ones(2)}, "a variance for each antenna or for each instance"),
        ({"noise1": 0}, "noise1 must be finite and positive"),
        ({"noise1": np.ones((2, 2))}, "noise1 must be .* positive definite"),
        ({"points": 3}, "points must be an integer, at least 4"),
        ({"unit": "dB"}, "unit must be"),
    ],
)
def test_bad_input_is_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.capacity_region(**{"h1": H1, "h2": H2, "cap": CAP, "points": 24, **NATS, **options})


@each_limit
def test_weighted_sum_rate_under_jit_vmap_and_grad(limit):
    rng = np.random.default_rng(1)
    size = np.array([[2, 0.5], [0.5, 1]]) if limit == "cap" else 3.0
    data = {"h1": rng.normal(size=(3, 2)), "h2": 2 * rng.normal(size=(1, 2)), limit: size}
    weights = np.array([[1, 1.5], [2, 1], [1, -1]])

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def run(data, weights):
        found = dc.weighted_sum_rate(**data, weights=weights)
        return found.rate, found

    (slopes, by_weight), found = jax.device_get(run(data, weights))
    assert list(found.status) == [0, 0, dc.Status.INVALID_INPUT]
    assert np.isnan(found.rate[2])
    assert_allclose(by_weight[:2], found.rates[:2], atol=1e-7)
    for i in range(2):
        pair, last = found.covariances[i], found.encoded_last[i]
        bits = checks.dirty_paper_rates(data, pair, last) / (2 * np.log(2))
        assert_allclose(found.rates[i], bits, atol=1e-12)
    for name, value in data.items():
        move = np.eye(2) + 0.3 if name == "cap" else rng.normal(size=np.shape(value))
        up, down = (
            np.asarray(run({**data, name: value + t * move}, weights)[1].rate[:2])
            for t in (1e-5, -1e-5)
        )
        predicted = (slopes[name][:2].reshape(2, -1) @ np.ravel(move)).real
        assert_allclose(predicted, (up - down) / 2e-5, atol=1e-6)


def test_antenna_powers_give_a_region_inside_that_of_their_total():
    found = jax.device_get(
        dc.capacity_region(H1, H2, antenna_power=[2, 0.5, 1.5], points=24, **NATS)
    )
    assert found.converged
    used = np.einsum("pkii->pi", found.covariances).real
    assert np.all(used <= np.array([2, 0.5, 1.5]) * (1 + 1e-12))
    worth = np.sum(found.weights * found.rates, axis=1)
    assert np.all(worth < np.max(found.weights @ region("power").rates.T, axis=1))
    for i in (0, 6, 23):
        pair, last = found.covariances[i], found.encoded_last[i]
        assert_allclose(
            checks.dirty_paper_rates({"h1": H1, "h2": H2}, pair, last), found.rates[i], atol=1e-12
        )


def test_antenna_and_total_powers_hold_together():
    # One antenna listens, so the best amplitudes follow the gains until a limit stops them.
    found = dc.weighted_sum_rate(
        [[3, 1j]], [[1, 0]], (1, 0), antenna_power=1, power=[5, 1.25, 0.5], unit="nats"
    )
    assert_allclose(found.rate, np.log1p([4**2, 3.5**2, 0.5 * 10]), rtol=1e-9)


@pytest.mark.parametrize("size", [1, 9], ids=["interior point", "general solver"])
def test_slope_at_zero_power_is_the_best_weighted_gain(size):
    h = np.random.default_rng(0).normal(size=(2, size, size + 1))
    rate = jax.jit(
        lambda p: jax.jvp(
            lambda p: dc.weighted_sum_rate(*h, (1, 1.2), power=p, unit="nats").rate, (p,), (1.0,)
        )
    )
    best = np.max(np.array([1, 1.2]) * np.linalg.norm(h, 2, axis=(1, 2)) ** 2) / 2
    assert_allclose(rate(0.0), [0, best], rtol=1e-6)
    expected = dc.downlink_capacity(h, weights=(1, 1.2), power=2, unit="nats").rate
    assert_allclose(rate(2.0)[0], expected, rtol=1e-8)


MOVE = RNG.normal(size=(2, 3)) + 0j
WEIGHTS = np.array([[1.3, 1, 0.7], [2, 0.8, 1], [1.1, 1, 1], [5, 1, 2], [1, 0, 0], [3, 0, 1]])


POWERS = {"power": 4.0, "antenna_power": np.array([0.6, 3.0, 3.0])}
MOVES = {"cap": np.eye(3) + 0j, "power": 1.0, "antenna_power": np.array([1.0, 0.5, 2.0])}


@jax.jit
def _common_with_slope(h1, h2, limits, weights):
    """Under a cap, the slopes of the rates would double the time to compile."""

    def run(h1, limits):
        found = dc.common_capacity_region(h1, h2, **limits, weights=weights, unit="nats")
        more = () if "cap" in limits else (found.rates, found.covariances)
        return (found.rate, *more), found

    return jax.jvp(run, (h1, limits), (MOVE, {k: MOVES[k] for k in limits}), has_aux=True)[1:]


def common(h1=H1, h2=H2, weights=WEIGHTS, **limits):
    slope, found = jax.device_get(_common_with_slope(h1, h2, limits or {"cap": CAP}, weights))
    assert found.converged
    assert np.all(found.optimality == dc.Optimality.PROVEN)
    assert_allclose(found.upper_bound, found.rate, atol=1e-6, rtol=1e-6)
    return found, slope


def assert_right(limits, found):
    for name, limit in limits.items():
        assert checks.violation({name: limit}, found.covariances[0]) < 1e-12
    assert checks.common_region({"h1": H1, "h2": H2, "weights": WEIGHTS, **limits}, found)[0] < 1e-8


def test_common_rates_are_achieved_and_no_search_beats_them():
    found, _ = common()
    assert_right({"cap": CAP}, found)
    # Here the common rate is limited by both receivers, so the search for the share matters.
    i = np.flatnonzero((found.share > 0.01) & (found.share < 0.99))[0]
    data, root = {"h1": H1, "h2": H2}, np.linalg.cholesky(CAP)

    def rates(x):
        blocks = root @ np.linalg.qr(x[1:].view(complex).reshape(9, 3))[0].T
        _, *pair = (u @ u.conj().T for u in np.split(blocks, 3, axis=1))
        shared = [checks.information(h, CAP) - checks.information(h, sum(pair)) for h in (H1, H2)]
        return np.array(shared), checks.dirty_paper_rates(
            data, np.array(pair), found.encoded_last[i]
        )

    best = minimize(
        lambda x: -WEIGHTS[i] @ [x[0], *rates(x)[1]],
        np.random.default_rng(0).normal(size=55),
        constraints={"type": "ineq", "fun": lambda x: rates(x)[0] - x[0]},
        method="SLSQP",
        options={"ftol": 1e-9, "maxiter": 400},
    )
    assert_allclose(WEIGHTS[i] @ found.rates[i], -best.fun, atol=1e-6)


def test_slice_without_a_common_rate_is_the_private_region():
    private = region("cap")
    on_arcs = np.flatnonzero(private.weights[:, 0] != private.weights[:, 1])[1:-1]
    chosen = on_arcs[np.linspace(0, len(on_arcs) - 1, 6).astype(int)]
    weights = np.column_stack([[0, 0.2, 0.4] * 2, private.weights[chosen]])
    found, _ = common(weights=weights)
    assert np.all(found.rates[:, 0] == 0)
    assert_allclose(found.rates[:, 1:], private.rates[chosen], atol=1e-6)


def test_scalar_common_region_is_that_of_superposition_coding():
    # The weaker receiver's rate can be split at will between its own message and the common one.
    strong, weak = WEIGHTS[:, 1], np.maximum(WEIGHTS[:, 0], WEIGHTS[:, 2])
    x = np.clip((9 * strong - weak) / (9 * (weak - strong)), 0, 2)
    expected = strong * np.log1p(9 * x) + weak * np.log(3 / (1 + x))
    found, _ = common(scalar(9), scalar(1))
    assert_allclose(found.rate, expected, atol=1e-7)


def test_swapping_the_receivers_mirrors_the_common_region():
    swapped, _ = common(H2, H1, WEIGHTS[:, [0, 2, 1]])
    worth = np.sum(WEIGHTS * (swapped.rates[:, [0, 2, 1]] - common()[0].rates), axis=1)
    assert_allclose(worth, 0, atol=1e-7)


@pytest.mark.parametrize("limits", [{"cap": CAP}, POWERS], ids=["cap", "powers"])
def test_common_region_has_the_right_derivatives(limits):
    def at(t):
        moved = {name: limit + t * MOVES[name] for name, limit in limits.items()}
        found, _ = common(H1 + t * MOVE, **moved)
        return found.rate, found.rates, found.covariances

    for slope, up, down in zip(common(**limits)[1], at(1e-3), at(-1e-3), strict=False):
        assert_allclose(slope, (up - down) / 2e-3, atol=1e-4 if slope.ndim == 1 else 2e-3)


def test_under_power_limits_the_covariances_add_up_to_the_best_cap():
    found, _ = common(**POWERS)
    assert_right(POWERS, found)
    caps = found.covariances.sum(axis=1)
    assert_allclose(np.einsum("kii->k", caps), 4, rtol=1e-7)
    assert np.isclose(caps[:, 0, 0], 0.6).any()  # so both kinds of limit matter
    for i, cap in enumerate(caps):
        under_cap, _ = common(cap=cap + 1e-9 * np.eye(3))
        assert_allclose(under_cap.rate[i], found.rate[i], rtol=1e-7)
        assert np.all(under_cap.rate <= found.upper_bound + 1e-7)


def test_under_power_limits_the_slice_without_a_common_rate_is_the_downlink_capacity():
    weights = WEIGHTS * [0, 1, 1] + np.outer([0, 0.5, 1, 1, 0, 1], [1, 0, 0])
    found, _ = common(weights=weights, power=4.0, antenna_power=np.full(3, 9.0))
    assert np.all(found.rates[:, 0] == 0)
    expected = [uplink_optimum(w, 4.0) if w.any() else 0 for w in weights[:, 1:]]
    assert_allclose(found.rate, expected, atol=1e-5)


def test_under_power_limits_a_silent_antenna_or_receiver_is_left_out():
    found, _ = common(scalar(9), scalar(0), power=2.0, antenna_power=np.array([5, 0.0, 1]))
    assert_allclose(found.rate, WEIGHTS[:, 1] * np.log(19), atol=1e-7)
    assert np.all(found.covariances[..., 1, 1] == 0)
    found, (slope, *_) = common(scalar(9), scalar(4), power=0.0, antenna_power=np.ones(3))
    assert not found.rates.any()
    assert not found.covariances.any()
    assert_allclose(slope, np.max(WEIGHTS * [4, 9, 4], axis=1), rtol=1e-4)


@pytest.mark.parametrize("limits", [{"cap": CAP}, POWERS], ids=["cap", "powers"])
def test_common_region_is_proven_at_any_snr(limits):
    for gain in (1e-2, 10, 200):
        common(gain * H1, gain * H2, **limits)


def test_common_weights_and_limits_are_checked():
    with pytest.raises(ValueError, match="exactly one of cap, power"):
        dc.common_capacity_region(H1, H2, CAP, power=1)
    with pytest.raises(ValueError, match="64 transmit dimensions are too many"):
        dc.common_capacity_region(np.ones((2, 64)), np.ones((2, 64)), antenna_power=1)
    with pytest.raises(ValueError, match=r"weights must have shape \(3,\)"):
        dc.common_capacity_region(H1, H2, CAP, weights=[1, 1])
    _, found = _common_with_slope(H1, H2, {"cap": CAP}, -WEIGHTS)
    assert int(found.status) == dc.Status.INVALID_INPUT
    assert np.isnan(found.rates).all()
