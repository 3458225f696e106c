"""One box's bound and its narrowing, against points sampled in the box and scored in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accuracy.hard_instances import normal
from benchmarks.accuracy.hard_search import uplink_rates
from benchmarks.accuracy.link_checks import Links
from dcprox_jax._families.power_control import search
from dcprox_jax._families.precoding.model.powers import UplinkPowers
from dcprox_jax._runtime.tracing import standard_settings
from dcprox_jax._search import SumRate, boxes, mean_log_slope

USERS, BOXES, SAMPLES = 4, 300, 60


def instances(rng, kind, dtype):
    """Problems with the box on their last axis, and a judge of powers (..., box, user)."""
    snr = 10 ** rng.uniform(-3, 6 if dtype == "float64" else 3, (BOXES, 1, 1))
    weights, ones = rng.uniform(0.1, 1, (BOXES, USERS)).astype(dtype), np.ones((BOXES, USERS))
    if kind == "beams":
        rows = normal(rng, BOXES, USERS, USERS - 1) * np.sqrt(snr)
        gram = rows @ rows.conj().mT
        problem = SumRate(UplinkPowers(gram.real + gram.imag), weights, 2 * ones, ones)

        def value(powers):
            return np.sum(weights * uplink_rates(rows, powers), axis=-1)

    else:
        links = Links.of(rng.exponential(size=(BOXES, USERS, USERS)) * snr, weights=weights)
        shares = rng.uniform(0.2, 1, ones.shape) if kind == "total" else None
        problem = SumRate(search.Links(links.direct, links.cross), weights, ones, shares)

        def value(powers):
            return links.utility("sum", powers)

    return jax.tree.map(lambda a: np.moveaxis(a, 0, -1).astype(dtype), problem), value


@jax.jit
@standard_settings
def bounded(problem, box, level):
    box, is_feasible = boxes.within_limits(problem, box)
    relaxation = boxes.relax(problem, box)
    return relaxation.bound, boxes.narrow(problem, box, relaxation, level), is_feasible


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("each", "float32"), ("total", "float64"), ("beams", "float64"), ("beams", "float32")],
)
def test_no_point_beats_its_box_or_is_wrongly_cut_off(kind, dtype):
    rng = np.random.default_rng(0)
    problem, value = instances(rng, kind, dtype)
    shares = 0 if problem.shares is None else problem.shares.T

    def at_the_limit(powers):
        used = np.maximum((powers / problem.ceilings.T).max(-1), (shares * powers).sum(-1))
        return powers / used[..., None]

    # Boxes of every width, from none to the whole, around points that meet a limit.
    centre = at_the_limit(10 ** rng.uniform(-4, 0, (BOXES, USERS)))
    widths = np.append(np.geomspace(1e-10, 1e4, BOXES - 1), 0)[:, None]
    ends = (centre * (1 + sign * widths * rng.random(centre.shape)) for sign in (-1, 1))
    low, high = (np.clip(end, 0, 1).astype(dtype) for end in ends)
    places = np.clip(rng.uniform(-0.5, 1.5, (SAMPLES, *centre.shape)), 0, 1)  # many on faces
    points = np.vstack([centre[None], at_the_limit(low + places * (high - low) + 1e-300)])
    is_inside = np.all((low <= points) & (points <= high), axis=-1)
    values = np.where(is_inside, value(points), -np.inf)
    best = values.max(axis=0)
    level = (best * (1 - 0.1 * np.minimum(widths[:, 0], 1) * rng.random(BOXES))).astype(dtype)

    bound, kept, is_feasible = jax.device_get(bounded(problem, boxes.Box(low.T, high.T), level))
    has_points, is_above = is_inside.any(axis=0), values > level
    assert has_points.mean() > 0.6
    assert is_feasible[has_points].all()
    assert np.all(bound[has_points] >= best[has_points])
    assert np.all((points >= kept.low.T) & (points <= kept.high.T), where=is_above[..., None])
    # Neither test is empty: small boxes have tight bounds, and many boxes lose their ends.
    is_small = has_points & (widths[:, 0] < 1e-4)
    assert np.all(bound[is_small] <= best[is_small] * (1 + 1e-3))
    assert np.mean(np.any(0.7 * (high - low) > (kept.high - kept.low).T, axis=1)[has_points]) > 0.1


def test_the_slope_without_a_logarithm_is_a_close_lower_bound():
    x = np.geomspace(1e-3, 1e12, 200)
    ratios = np.asarray(jax.jit(mean_log_slope)(jnp.asarray(x))) / (np.log1p(x) / x)
    assert ratios.max() <= 1 + 1e-15
    assert ratios[x <= 1e3].min() >= 0.95
