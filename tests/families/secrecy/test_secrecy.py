"""Secrecy capacity. One batched function is compiled for each limit, and one real call."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import hard_instances
from benchmarks.accuracy import rate_checks as checks
from dcprox_jax._families.secrecy.start import first_guess
from dcprox_jax._runtime.tracing import standard_settings

BOB, EVE = np.array([[0.77, -0.30], [-0.32, -0.64]]), np.array([[0.54, -0.11], [-0.93, -1.71]])
COUNT = 15
RNG = np.random.default_rng(5)
BOBS, EVES, MOVES = RNG.normal(size=(3, COUNT, 2, 3)) + 1j * RNG.normal(size=(3, COUNT, 2, 3))
CAPS = np.geomspace(0.1, 100, COUNT)[:, None, None] * np.diag([1, 2, 0.5 + 0j])
each_limit = pytest.mark.parametrize("limit", ["cap", "power", "antenna_power"])


def _rate(data):
    found = dc.secrecy_capacity(**data, unit="nats")
    return found.rate, found


@jax.jit
@jax.vmap
def _with_gradient(data):
    """The two budgets share their derivative rule, so only one of them compiles it."""
    return ({}, _rate(data)[1]) if "power" in data else jax.grad(_rate, has_aux=True)(data)


def arguments(limit, bob=BOBS, eve=EVES, caps=CAPS):
    diagonal = np.einsum("kii->ki", caps).real
    size = {"cap": caps, "power": diagonal.sum(axis=1), "antenna_power": diagonal}[limit]
    return {"h_bob": bob, "h_eve": eve, limit: size}


def run(data):
    return jax.device_get(_with_gradient(data)[1])


def test_published_value():
    found = dc.secrecy_capacity(BOB, EVE, power=10, unit="nats")
    assert_allclose(2 * found.rate, 0.7177673, atol=1e-7)
    assert 0 <= found.upper_bound - found.rate < 1e-7
    assert int(found.optimality) == dc.Optimality.PROVEN
    assert dc.secrecy_capacity(BOB, EVE, power=10, unit="nats", real=False).rate == 2 * found.rate


def test_an_unreachable_tolerance_is_not_reported_as_met():
    found = dc.secrecy_capacity(BOB, EVE, power=10, unit="nats", tol=0)
    assert not found.converged
    assert 2 * found.rate - 1e-7 <= 0.7177673 <= 2 * found.upper_bound + 1e-7


@each_limit
@pytest.mark.parametrize("kind", ["plain", "hard"])
def test_rate_is_achieved_and_meets_an_upper_bound(limit, kind):
    if kind == "hard":
        hard = hard_instances.channels(np.random.default_rng(0), COUNT, 2, 3)
        data = arguments(limit, *hard.values())
    else:
        data = arguments(limit)
    found = run(data)
    assert found.converged.all()
    for i in range(COUNT):
        assert max(checks.secrecy(*jax.tree.map(lambda a, i=i: a[i], (data, found)))) < 1e-6
    assert_allclose(found.upper_bound, found.rate, atol=1e-6)


@each_limit
def test_rate_is_achieved_and_proven_optimal_at_60_db(limit):
    data = arguments(limit, caps=1e3 * CAPS)
    found = run(data)
    assert found.converged.all()
    assert np.all(found.optimality == dc.Optimality.PROVEN)
    for i in range(COUNT):
        assert checks.secrecy(*jax.tree.map(lambda a, i=i: a[i], (data, found)))[0] < 1e-9


def test_antenna_limits_are_proven_where_the_secrecy_rate_saturates():
    # Eve hears all that Bob does, so at a high SNR power is worth almost nothing.
    silent_antenna = np.array([1, 1, 0])
    found = run(
        arguments("antenna_power", BOBS * silent_antenna, EVES * silent_antenna, 1e4 * CAPS)
    )
    assert np.all(found.optimality == dc.Optimality.PROVEN)


def test_the_start_for_many_antennas_uses_every_antenna_fully_and_avoids_eve():
    bob, eve = 100 * hard_instances.normal(np.random.default_rng(0), 2, 2, 32)
    z = np.asarray(
        jax.jit(standard_settings(first_guess), static_argnums=1)(np.stack([bob, eve]), True)
    )
    assert_allclose(np.diag(z), 1, atol=1e-3)
    assert checks.information(eve, z) < 1e-3
    assert checks.information(bob, z) > 2 * np.log(1e4 * 32**2 / 4)


def test_no_eavesdropper_gives_water_filling():
    data = arguments("power", eve=0 * EVES)
    gains, power = np.linalg.svd(BOBS, compute_uv=False) ** 2, data["power"]
    level = np.minimum(power + 1 / gains[:, 0], (power + np.sum(1 / gains, axis=1)) / 2)
    expected = np.sum(np.log(np.maximum(level[:, None] * gains, 1)), axis=1)
    assert_allclose(run(data).rate, expected, atol=1e-8)


def test_one_antenna_for_bob_and_none_for_eve_gives_equal_gain_beamforming():
    bob = BOBS * np.array([[1], [0]])
    data = arguments("antenna_power", bob, 0 * EVES)
    amplitude = np.sum(np.abs(bob[:, 0]) * np.sqrt(data["antenna_power"]), axis=1)
    assert_allclose(run(data).rate, np.log1p(amplitude**2), atol=1e-8)


@each_limit
@pytest.mark.parametrize("advantage", [1, 1.5])
def test_a_stronger_eavesdropper_gives_exactly_zero(limit, advantage):
    slopes, found = jax.device_get(_with_gradient(arguments(limit, eve=advantage * BOBS)))
    assert found.converged.all()
    for zero in (found.rate, found.upper_bound, found.covariance, *slopes.values()):
        assert np.all(zero == 0)


def test_looser_limits_give_higher_rates():
    rates = [run(arguments(limit)).rate for limit in ("cap", "antenna_power", "power")]
    assert np.all(np.diff(rates, axis=0) > 0)


@pytest.mark.parametrize("limit", ["cap", "antenna_power"])
def test_gradient_matches_finite_differences(limit):
    data = arguments(limit)
    slopes = jax.device_get(_with_gradient(data)[0])
    for name, move in {"h_bob": MOVES, "h_eve": MOVES, limit: data[limit]}.items():
        up, down = (run({**data, name: data[name] + t * move}).rate for t in (1e-4, -1e-4))
        predicted = (slopes[name] * move).reshape(COUNT, -1).sum(axis=1).real
        assert_allclose(predicted, (up - down) / 2e-4, atol=1e-5)


def test_one_bad_instance_leaves_the_others_alone():
    bob = BOBS.copy()
    bob[4, 0, 0] = np.nan
    found, clean = run(arguments("power", bob)), run(arguments("power"))
    assert found.status[4] == dc.Status.INVALID_INPUT
    assert np.isnan(found.rate[4])
    assert_allclose(np.delete(found.rate, 4), np.delete(clean.rate, 4), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "exactly one of power, cap, antenna_power"),
        ({"power": -1}, "power must be finite and at least 0"),
        ({"antenna_power": [1, 1, 1]}, "antenna_power .* each of the 2 transmit antennas"),
        ({"power": 1, "noise_eve": np.eye(3)}, "noise_eve must have shape"),
    ],
)
def test_bad_input_is_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.secrecy_capacity(BOB, EVE, unit="nats", **options)


@pytest.mark.parametrize("limit", ["cap", "antenna_power"])
def test_the_slope_at_zero_power_is_the_true_one(limit):
    even = np.broadcast_to(np.eye(3, dtype=complex), CAPS.shape)
    slopes, found = jax.device_get(_with_gradient(arguments(limit, caps=0 * even)))
    assert found.converged.all()
    assert np.all(found.rate == 0)
    direction = arguments(limit, caps=even)[limit]
    predicted = (slopes[limit] * direction).reshape(COUNT, -1).sum(axis=1).real
    assert_allclose(predicted, run(arguments(limit, caps=1e-7 * even)).rate / 1e-7, rtol=1e-5)


@jax.jit
def _several(power, antenna_power, g, limit):
    def rate(power, limit):
        options = {"antenna_power": antenna_power, "interference": (g, limit), "unit": "nats"}
        found = dc.secrecy_capacity(BOBS, EVES, power, **options)
        return found.rate.sum(), found

    return jax.grad(rate, (0, 1), has_aux=True)(power, limit)


PROTECTED, LOOSE = MOVES[:2, :1], np.full(COUNT, 1e9)


def several(power=LOOSE, antenna_power=1e9, limit=1e9):
    limits = (
        np.broadcast_to(antenna_power, (COUNT, 3)),
        PROTECTED,
        np.broadcast_to(limit, (COUNT, 2)),
    )
    return jax.device_get(_several(power, *limits))


@pytest.mark.parametrize("limit", ["power", "antenna_power"])
def test_limits_that_are_loose_change_nothing(limit):
    data = arguments(limit)
    assert_allclose(several(**{limit: data[limit]})[1].rate, run(data).rate, atol=1e-7)


def test_several_limits_hold_together_with_a_bound_and_slopes():
    power, antennas, limit = (
        np.geomspace(0.5, 500, COUNT),
        np.array([0.55, 0.55, 0.4]),
        np.array([0.2, 1]),
    )
    antennas = power[:, None] * antennas
    (_, slopes), found = several(power, antennas, limit)
    q = found.covariance
    assert np.all(found.optimality == dc.Optimality.PROVEN)
    assert_allclose(found.upper_bound, found.rate, atol=1e-6)
    achieved = [
        checks.information(b, z) - checks.information(e, z)
        for b, e, z in zip(BOBS, EVES, q, strict=True)
    ]
    assert_allclose(achieved, found.rate, atol=1e-10)
    diagonal, received = (
        np.einsum("kii->ki", q).real,
        np.einsum("lri,kij,lrj->kl", PROTECTED, q, PROTECTED.conj()).real,
    )
    for used, allowed in ((diagonal.sum(1), power), (diagonal, antennas), (received, limit)):
        assert np.max(used / allowed) == pytest.approx(1, abs=1e-6)
    up, down = (several(power, antennas, limit * (1 + t))[1].rate for t in (1e-3, -1e-3))
    assert_allclose(slopes @ limit, (up - down) / 2e-3, atol=1e-5)


def test_interference_limits_of_zero_leave_one_beam():
    beam = np.linalg.svd(PROTECTED[:, 0])[2][-1].conj()
    bob, eve = (np.sum(np.abs(h @ beam) ** 2, axis=1) for h in (BOBS, EVES))
    _, found = several(np.full(COUNT, 3.0), limit=0.0)
    assert_allclose(found.rate, np.maximum(np.log1p(3 * bob) - np.log1p(3 * eve), 0), atol=1e-7)
    assert_allclose(found.upper_bound, found.rate, atol=1e-6)


def test_the_slope_at_zero_total_power_is_the_largest_advantage():
    advantage = np.linalg.eigvalsh(BOBS.conj().mT @ BOBS - EVES.conj().mT @ EVES)[:, -1]
    (slopes, _), found = several(np.zeros(COUNT), limit=1.0)
    assert np.all(found.rate == 0)
    assert_allclose(slopes, advantage, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cap": np.eye(3), "power": 1}, "exactly one of"),
        ({"interference": PROTECTED}, "a pair"),
        ({"interference": (MOVES, 1)}, "for each instance or for each protected receiver"),
        ({"interference": (PROTECTED, [1, 2, 3])}, "each of the 2 protected receivers"),
        ({"interference": (np.ones((1, 2)), 1)}, "g must have shape"),
    ],
)
def test_bad_limits_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dc.secrecy_capacity(BOBS, EVES, **options)
