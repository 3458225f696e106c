"""`prove=` through the public functions, against brute force on two and three users."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcprox_jax as dc
from benchmarks.accuracy import hard_search
from benchmarks.accuracy.hard_instances import normal
from benchmarks.accuracy.link_checks import Links

COUNT, USERS = 12, 3
RNG = np.random.default_rng(0)
GAIN = RNG.exponential(20, (COUNT, USERS, USERS)) * (1 + 4 * np.eye(USERS))
WEIGHTS = RNG.uniform(0.5, 3, (COUNT, USERS))
WEIGHTS[-4:, -1] = 0  # two users
# The local answer has the first two links at full power. The optimum turns the first far down.
GAIN[0], WEIGHTS[0] = [[396, 1, 2], [60, 70, 4], [5, 9, 5]], [2, 3, 3]
H = normal(RNG, COUNT, USERS, 1, 2)
CUBE = np.array(list(itertools.product([0, *np.geomspace(1e-3, 1, 30)], repeat=USERS)))
FACES = CUBE[CUBE.max(axis=1) == 1][:, None]


def control(gain=GAIN, weights=WEIGHTS, **options):
    limits = {"user_power": 1, "power": 2}
    return dc.power_control(gain, weights=weights, unit="nats", **limits | options)


def precode(h=H, **options):
    """From one poor start, which leaves the search something to find."""
    poor = {"init": np.ones((USERS, 2, 1)) * [[[0]], [[1]], [[0]]], "starts": 1}
    return dc.linear_precoding(h, power=100, weights=WEIGHTS, unit="nats", **poor, **options)


def links_on_a_grid():
    links = Links.of(GAIN, 1, 2, WEIGHTS)
    return links.utility("sum", links.within_limits(FACES)).max(axis=0)


def beams_on_a_grid():
    rates = hard_search.uplink_rates(H[:, :, 0], 100 * FACES / FACES.sum(axis=-1, keepdims=True))
    return np.sum(WEIGHTS * rates, axis=-1).max(axis=0)


def links_reached(found):
    links = Links.of(GAIN, 1, 2, WEIGHTS)
    return links.utility("sum", links.within_limits(found.powers))


def beams_reached(found):
    beams = found.precoders[..., 0]
    assert_allclose(np.sum(abs(beams) ** 2, axis=(1, 2)), 100)
    heard = abs(H[:, :, 0] @ beams.mT) ** 2
    return Links.of(heard, weights=WEIGHTS).utility("sum", np.ones(USERS))


@pytest.mark.parametrize(
    ("solve", "on_a_grid", "reached"),
    [(control, links_on_a_grid, links_reached), (precode, beams_on_a_grid, beams_reached)],
)
def test_the_optimum_is_that_of_brute_force_and_a_small_budget_still_bounds_it(
    solve, on_a_grid, reached
):
    local, best, cut = (jax.device_get(solve(prove=prove)) for prove in (False, True, 3))
    grid = on_a_grid()
    assert local.boxes is None
    assert np.any(local.rate < grid - 0.1)
    assert best.converged.all()
    assert np.all(best.optimality == dc.Optimality.PROVEN)
    assert np.all((grid <= best.rate * (1 + 1e-12)) & (best.rate <= grid * 1.005))
    assert np.all((best.rate <= best.upper_bound) & (best.upper_bound <= best.rate * (1 + 1e-8)))

    is_open = cut.upper_bound > cut.rate * (1 + 1e-6)
    assert is_open.sum() > COUNT / 2
    assert cut.boxes.max() <= 4
    assert_array_equal(cut.status == dc.Status.OUT_OF_BOXES, is_open)
    assert_array_equal(cut.optimality == dc.Optimality.LOCAL, is_open)
    assert "prove=" in cut.message[is_open][0]
    assert np.all((local.rate <= cut.rate) & (best.rate <= cut.upper_bound))
    assert np.all(cut.upper_bound <= np.asarray(local.upper_bound) * (1 + 1e-8))
    for found in best, cut:
        assert_allclose(reached(found), found.rate, rtol=1e-10)


@pytest.mark.parametrize(("kind", "dtype"), [("total", "float32"), ("beams", "float64")])
def test_hard_input_is_proven_and_no_bound_is_beaten(kind, dtype):
    """With zero weights, gains and powers, twins, and physical units."""
    found, faults = hard_search.sweep(100, USERS, kind, dtype, rounds=6)
    assert np.all(found.optimality == dc.Optimality.PROVEN)
    assert not {name for name, is_wrong in faults.items() if is_wrong.any()}


def test_instances_do_not_disturb_each_other(compilations):
    best, gain = jax.device_get(control(prove=True)), GAIN.copy()
    gain[1, 0, 0] = -1
    compilations.clear()
    spoilt = jax.device_get(control(gain, prove=10**6))
    assert not compilations
    assert (spoilt.status[1], spoilt.boxes[1]) == (dc.Status.INVALID_INPUT, 0)
    assert np.isnan(spoilt.upper_bound[1])
    assert_allclose(np.delete(spoilt.upper_bound, 1), np.delete(best.upper_bound, 1), rtol=1e-8)

    # More instances than enter the pool at once, on two axes.
    many = jax.device_get(control(np.broadcast_to(GAIN, (90, *GAIN.shape)), prove=True))
    assert_allclose(many.upper_bound, np.tile(best.upper_bound, (90, 1)), rtol=1e-8)
    assert control(GAIN[:0], WEIGHTS[:0], prove=True).boxes.shape == (0,)
    assert jax.eval_shape(jax.vmap(lambda g: control(g, prove=True).rate), GAIN[:0]).size == 0


def test_derivatives_under_jit_and_vmap_are_those_of_the_global_maximum():
    def rate(gain, weights):
        best = control(gain, weights, prove=True)
        return (best.rate + best.upper_bound) / 2, best.optimality

    slopes, optimality = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(GAIN, WEIGHTS)
    move = GAIN * RNG.normal(size=GAIN.shape)
    up, down = (np.asarray(control(GAIN + t * move, prove=True).rate) for t in (1e-5, -1e-5))
    assert np.all(np.asarray(optimality) == dc.Optimality.PROVEN)
    assert_allclose(np.sum(slopes * move, axis=(1, 2)), (up - down) / 2e-5, atol=1e-6)


def test_a_search_shows_its_gap_closing_and_can_be_interrupted(monkeypatch, capsys):
    control(prove=True, progress=True)
    assert f"0 of {COUNT} instances open" in capsys.readouterr().err

    gaps = []

    def interrupt(line, text, refresh):
        gaps.append(float(text.split()[-1]))
        if len(gaps) == 2:
            raise KeyboardInterrupt

    # Every division of a low total power among these links has almost the same rate.
    flat = np.broadcast_to(1e-4 * (1 + np.eye(USERS)), GAIN.shape)
    monkeypatch.setattr("tqdm.tqdm.set_description_str", interrupt)
    with pytest.raises(KeyboardInterrupt):
        control(flat, np.ones_like(WEIGHTS), user_power=2, prove=True, tol=0, progress=True)
    assert gaps[0] > gaps[1] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": H.mT}, 'one antenna.*has users with 2 antennas.*axes="... user tx"'),
        ({"axes": "carrier user rx tx"}, "has 12 carriers"),
        ({"antenna_power": 1, "utility": "proportional"}, 'utility="proportional", antenna_power'),
        ({"stations": [1, 1], "station_power": 1, "serving": [0, 1, 1]}, "station_power, serving"),
        *(({"prove": wrong}, "whole number of boxes") for wrong in (-1, 0.5, "yes", [9], np.inf)),
    ],
)
def test_what_is_not_covered_raises_before_anything_compiles(options, message, compilations):
    with pytest.raises(ValueError, match=message):
        dc.linear_precoding(**{"h": H, "power": 1, "prove": True} | options)
    assert not compilations
