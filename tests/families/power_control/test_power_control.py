"""Power control against closed forms, geometric programs, brute force and the usual methods."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcprox_jax as dc
from benchmarks.accuracy import hard_links, link_checks
from benchmarks.accuracy.link_checks import Links

UTILITIES = "sum", "max-min", "proportional"
each_utility = pytest.mark.parametrize("utility", UTILITIES)
LINKS = 5
# The example in MOSEK's tutorial on geometric programming.
KNOWN = np.array(
    [
        [1, 0.1, 0.2, 0.1, 0],
        [0.1, 1, 0.1, 0.1, 0],
        [0.2, 0.1, 2, 0.2, 0.2],
        [0.1, 0.1, 0.2, 1, 0.1],
        [0, 0, 0.2, 0.1, 1],
    ]
)
WEIGHTS = np.array([1, 2, 0.5, 1, 3])


def control(gain, utility, user_power=1e3, power=1e4, **options):
    """One instance with both limits, so that each utility compiles once."""
    limits = {"user_power": user_power, "power": power}
    return jax.device_get(dc.power_control(gain, utility=utility, unit="nats", **limits, **options))


def test_the_known_max_min_sinr():
    best = control(KNOWN, "max-min", power=0.5, noise=0.01)
    assert_allclose(np.expm1(best.rates), 2.1739252, rtol=5e-8)
    assert best.optimality == dc.Optimality.PROVEN


def test_isolated_links_get_water_filling_and_a_proof():
    best = control(np.eye(LINKS), "sum", power=10, noise=[1, 4, 6, 3, 7])
    assert_allclose(best.powers, [5, 2, 0, 3, 0], atol=1e-7)
    assert_allclose(best.prices["power"], 1 / 6)
    assert best.optimality == dc.Optimality.PROVEN


@pytest.mark.parametrize("utility", UTILITIES[1:])
def test_equal_links_share_the_power_equally(utility):
    best = control(np.eye(LINKS) + 1, utility, power=10)
    assert_allclose(best.powers, 2, rtol=1e-7)
    assert_allclose(best.rate, np.log1p(4 / 9))


def test_strong_interference_leaves_one_link_on():
    best = control(np.eye(LINKS) + 1, "sum", user_power=50)
    assert_allclose(np.sort(best.powers), [0, 0, 0, 0, 50])
    assert best.optimality == dc.Optimality.LOCAL
    assert_allclose([best.rate, best.upper_bound], np.log(101) * np.array([1, LINKS]))


@pytest.mark.parametrize("power", [0.3, 30])
def test_max_min_is_that_of_a_geometric_program(power):
    rng = np.random.default_rng(0)
    gain, limits = rng.exponential(size=(LINKS, LINKS)), rng.uniform(0.05, 1, LINKS)
    p, sinr = cp.Variable(LINKS, pos=True), cp.Variable(pos=True)
    needs = [
        sinr * (0.1 + sum(row[j] * p[j] for j in range(LINKS) if j != k)) <= row[k] * p[k]
        for k, row in enumerate(gain)
    ]
    cp.Problem(cp.Maximize(sinr), [*needs, p <= limits, cp.sum(p) <= power]).solve(gp=True)
    best = control(gain, "max-min", limits, power, noise=0.1)
    assert_allclose(np.expm1(best.rate), sinr.value, rtol=1e-6)


@each_utility
def test_no_point_of_a_grid_is_better(utility):
    grid = np.array(list(itertools.product(np.linspace(0, 1, 9), repeat=LINKS)))[:, None]
    for gain in np.random.default_rng(1).exponential(size=(4, LINKS, LINKS)) * (0.3 + KNOWN):
        links = Links.of(gain[None], 1, 2.5, WEIGHTS, 0.3)
        best = control(gain, utility, 1, 2.5, weights=WEIGHTS, noise=0.3)
        on_grid = links.utility(utility, links.within_limits(grid)).max()
        assert 0.6 * best.rate < on_grid <= best.rate * (1 + 1e-8)


@each_utility
@pytest.mark.parametrize(("limits", "dtype"), [("both", "float64"), ("user", "float32")])
def test_hard_input_converges_to_right_answers(utility, limits, dtype):
    """The judge requires a sum rate that is no lower than those of WMMSE and of greedy."""
    arguments = hard_links.hard_links(np.random.default_rng(0), 300, LINKS)
    found, faults = hard_links.sweep(arguments, utility, limits, dtype)
    assert found.converged.all()
    assert found.powers.dtype == dtype
    assert not {name for name, is_wrong in faults.items() if is_wrong.any()}
    assert utility == "sum" or np.all(found.optimality == dc.Optimality.PROVEN)


@each_utility
def test_the_judge_notices_a_worse_answer(utility):
    links, best = Links.of(KNOWN[None], 1, 2, noise=0.1), control(KNOWN, utility, 1, 2, noise=0.1)
    powers = best.powers * np.array([[0.99, 1, 1, 1, 1]])
    worse = jax.tree.map(lambda a: a[None], best)
    vars(worse).update(
        powers=powers, rates=links.rates(powers), rate=links.utility(utility, powers)
    )
    faults = link_checks.faults(links, utility, worse, 1e-7)
    assert faults["stationary"].all()
    assert not faults["rate"].any()


@each_utility
def test_the_bound_and_the_limits_hold_wherever_the_solver_stops(utility):
    arguments = hard_links.hard_links(np.random.default_rng(0), 300, LINKS)
    best = hard_links.sweep(arguments, utility, "both", "float64")[0]
    names = "gain", "noise", "weights", "user_power", "power"
    given = {name: arguments[name] for name in names}
    for tol in (0.9, 0.1):
        early = control(**given, utility=utility, tol=tol)
        assert np.any(early.rate < best.rate * (1 - 1e-4))
        assert np.all(early.upper_bound >= best.rate)
        assert_allclose(Links.of(**given).within_limits(early.powers), early.powers, rtol=1e-12)


def test_running_out_of_steps_is_reported():
    best = dc.power_control(KNOWN, power=9, utility="max-min", weights=WEIGHTS, max_steps=1)
    assert (best.status, best.optimality) == (dc.Status.MAX_STEPS, dc.Optimality.UNKNOWN)


@pytest.mark.parametrize("utility", UTILITIES[1:])
def test_a_link_with_no_rate_makes_a_fair_utility_zero_unless_it_has_no_weight(utility):
    others = np.array([0, 1, 1, 1, 1])
    left_out = control(KNOWN, utility, weights=others)
    assert left_out.powers[0] == 0 < left_out.rate
    for best in control(KNOWN * others, utility), control(KNOWN, utility, user_power=others):
        assert (best.rate, best.upper_bound, best.optimality) == (0, 0, dc.Optimality.PROVEN)


@pytest.mark.parametrize(
    ("utility", "slope"), [("sum", 2), ("max-min", 1 / 4.5), ("proportional", 2**0.2 / 5)]
)
def test_no_power_has_the_price_of_the_first_watt(utility, slope):
    best = control(KNOWN, utility, power=0)
    assert best.converged
    assert best.rate == best.powers.max() == 0
    assert_allclose(best.prices["power"], slope)


def test_a_rate_has_no_factor_of_a_half_unless_signals_are_real():
    gain = np.eye(LINKS, dtype=int)
    assert_allclose(control(gain, "max-min", 3).rate, np.log(4))
    assert_allclose(control(gain, "max-min", 3, real=True).rate, np.log(2))


def test_an_invalid_instance_does_not_disturb_its_batch():
    arguments = hard_links.hard_links(np.random.default_rng(0), 300, LINKS)
    before = control(**arguments, utility="sum")
    arguments["gain"][1, 0, 2], arguments["noise"][2, 0] = -1, np.nan
    after = control(**arguments, utility="sum")
    assert np.flatnonzero(after.status == dc.Status.INVALID_INPUT).tolist() == [1, 2]
    assert np.isnan(after.powers[1:3]).all()
    assert_allclose(after[3:].powers, before[3:].powers)


def test_without_64_bit_mode_the_answer_is_in_float32():
    with jax.enable_x64(False):
        best = dc.power_control(KNOWN.tolist(), power=0.5, noise=0.01, utility="max-min")
    assert best.rate.dtype == np.float32
    assert_allclose(best.rate, np.log2(3.1739252), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain": 1j * KNOWN}, r"gain must be real.*abs\(h\)\*\*2"),
        ({"gain": KNOWN - 80}, "gain must be finite and at least 0.*from_db"),
        ({"gain": KNOWN[1:]}, r"receiver, transmitter.*\(4, 5\)"),
        ({"gain": [1, 2]}, r"np.diag\(gain\)"),
        ({"utility": "maxmin"}, '"max-min" or "proportional", got .maxmin'),
        ({"user_power": None}, "at least one of user_power and power"),
        ({"user_power": [1, 2]}, "each of the 5 links"),
        ({"noise": -94}, "noise must be finite and positive.*from_dbm"),
    ],
)
def test_wrong_input_raises_before_anything_compiles(changes, message, compilations):
    with pytest.raises(ValueError, match=message):
        dc.power_control(**{"gain": KNOWN, "user_power": 1} | changes)
    assert not compilations


def test_physical_gains_without_a_noise_get_a_warning():
    with pytest.warns(dc.InputWarning, match="-100 dB, with the default noise"):
        control(1e-10 * np.eye(LINKS), "sum", 1)
