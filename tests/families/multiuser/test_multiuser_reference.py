"""The shared many-user cases. Silent users and antennas pad them, so that they share programs."""

import jax
import numpy as np
import pytest

import dcprox_jax as dc
from benchmarks.accuracy import hard_users, user_checks
from tests.reference import SHARED, needs_shared

CASES = sorted(SHARED.glob("reference/multiuser/*.npz"))


def padded(data, is_uplink):
    h = data["h"].swapaxes(-1, -2) if is_uplink else data["h"]
    carriers, users, own, station = h.shape
    if carriers > 1 or "g" in data:
        return data
    more_users, more_antennas = (12 - users, 0) if own == 1 else (0, 64 - station)
    h = np.pad(h, ((0, 0), (0, more_users), (0, 0), (0, more_antennas)))
    extra = {"weights": more_users, "user_power": more_users, "antenna_power": more_antennas}
    vectors = {k: np.pad(data[k], (0, n), constant_values=1) for k, n in extra.items() if k in data}
    return data | vectors | {"h": h.swapaxes(-1, -2) if is_uplink else h}


@needs_shared
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_reference_case(path):
    data, is_uplink = dict(np.load(path)), path.stem.startswith("uplink")
    value, upper = data.pop("value"), data.pop("upper")
    data = padded(data, is_uplink)
    found = hard_users.solve(
        hard_users.SWEEPS["uplink/user" if is_uplink else "downlink/all"], data
    )
    assert found.converged
    assert found.optimality == dc.Optimality.PROVEN
    assert value - 1e-7 <= found.rate <= upper + 1e-12
    assert found.upper_bound >= value - 1e-12
    error, gap = (user_checks.uplink if is_uplink else user_checks.downlink)(
        data, jax.device_get(found)
    )
    assert error < 1e-12
    assert gap < 1e-6
