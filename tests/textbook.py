"""The textbook linear precoders in plain NumPy, for one channel h of shape (user, rx, tx).

Each returns precoders of shape (user, tx, rx) with the total `power`.
"""

import numpy as np
import scipy.linalg


def water_filled(directions, gains, weights, power):
    """`directions` is (user, tx, stream) with unit columns, and `gains` is (user, stream)."""
    with np.errstate(divide="ignore"):
        floors = 1 / gains
    low, high = 0, (power + floors.min()) / weights.min()
    for _ in range(100):
        level = (low + high) / 2
        powers = np.maximum(weights[:, None] * level - floors, 0)
        low, high = (level, high) if powers.sum() < power else (low, level)
    rate = np.sum(weights[:, None] * np.log1p(gains * powers))
    return directions * np.sqrt(powers)[:, None], rate


def _modes(h):
    _, values, rows = np.linalg.svd(h, full_matrices=False)
    return values, rows.conj().mT


def single_user(h, weights, power):
    values, directions = _modes(h)
    each = (
        water_filled(directions, own[:, None] * values**2, weights, power) for own in np.eye(len(h))
    )
    return max(each, key=lambda found: found[1])[0]


def regularised_zero_forcing(h, weights, power):
    rows = h.reshape(-1, h.shape[2])
    beams = np.linalg.solve(rows @ rows.conj().T + len(rows) / power * np.eye(len(rows)), rows)
    return beams.reshape(h.shape).conj().mT * np.sqrt(power) / np.linalg.norm(beams)


def _equalised(precoders, power):
    sizes = np.linalg.norm(precoders, axis=1, keepdims=True)
    return precoders / sizes * np.sqrt(power / sizes.size)


def with_equal_powers(h, weights, power):
    return _equalised(regularised_zero_forcing(h, weights, power), power)


def matched_filter(h, weights, power):
    return _equalised(h.conj().mT, power)


def zero_forcing(h, weights, power):
    return _equalised(np.linalg.pinv(h.reshape(-1, h.shape[2])).T.reshape(h.shape).mT, power)


def block_diagonalisation(h, weights, power):
    if h[..., 0].size > h.shape[2]:
        return 0 * h.mT
    bases = [scipy.linalg.null_space(np.vstack(np.delete(h, k, 0))) for k in range(len(h))]
    values, directions = _modes(h @ bases)
    return water_filled(bases @ directions, values**2, weights, power)[0]


def greedy_zero_forcing(h, weights, power):
    values, directions = _modes(h)
    rows = (values[..., None] * directions.conj().mT).reshape(-1, h.shape[2])

    def serve(chosen):
        beams, gains = np.zeros_like(rows), np.zeros(len(rows))
        inverse = np.linalg.pinv(rows[chosen]).T
        gains[chosen] = np.linalg.norm(inverse, axis=1) ** -2.0
        beams[chosen] = inverse * np.sqrt(gains[chosen])[:, None]
        found = water_filled(beams.reshape(h.shape).mT, gains.reshape(values.shape), weights, power)
        return *found, chosen

    best = None, 0, []
    for _ in range(min(rows.shape)):
        trials = (serve([*best[2], i]) for i in range(len(rows)) if i not in best[2])
        if (rival := max(trials, key=lambda found: found[1]))[1] <= best[1]:
            break
        best = rival
    return best[0]


SCHEMES = (
    single_user,
    regularised_zero_forcing,
    with_equal_powers,
    block_diagonalisation,
    greedy_zero_forcing,
)
