"""Power control in plain NumPy, for a batch: the utilities, the usual methods, and a judge."""

from typing import Any, NamedTuple

import numpy as np

WMMSE_TOL, WMMSE_STEPS = 1e-6, 500


class Links(NamedTuple):
    gain: np.ndarray  # (batch, receiver, transmitter), over the noise
    weights: np.ndarray  # (batch, link)
    caps: np.ndarray  # (batch, link): the most power that each link may have
    total: np.ndarray  # (batch, 1); infinite if it is free

    @classmethod
    def of(
        cls,
        gain: Any,
        user_power: Any = np.inf,
        power: Any = np.inf,
        weights: Any = 1,
        noise: Any = 1,
    ) -> "Links":
        """From the arguments of `power_control`."""
        ones = np.ones(gain.shape[:-1])
        total = np.reshape(power, (-1, 1)) * ones[:, :1]
        return cls(
            gain / (noise * ones)[..., None],
            weights * ones,
            np.minimum(user_power, total * ones),
            total,
        )

    @property
    def direct(self) -> np.ndarray:
        return np.diagonal(self.gain, axis1=1, axis2=2)

    @property
    def cross(self) -> np.ndarray:
        return self.gain * (1 - np.eye(self.gain.shape[1]))

    def within_limits(self, powers: np.ndarray) -> np.ndarray:
        powers = np.clip(powers, 0, self.caps)
        spent = powers.sum(axis=-1, keepdims=True)
        return powers * np.minimum(self.total / np.where(spent > 0, spent, 1), 1)

    def rates(self, powers: np.ndarray) -> np.ndarray:
        """In nats. `powers` may have more axes before the batch."""
        return np.log1p(self.direct * powers / (1 + (self.cross @ powers[..., None])[..., 0]))

    @np.errstate(all="ignore")
    def utility(self, name: str, powers: np.ndarray) -> np.ndarray:
        rates, w = self.rates(powers), self.weights
        if name == "sum":
            return np.sum(w * rates, axis=-1)
        if name == "max-min":
            value = np.min(np.where(w > 0, rates / w, np.inf), axis=-1)
        else:
            value = np.prod(rates ** (w / w.sum(axis=-1, keepdims=True)), axis=-1)
        return np.where(w.any(axis=-1), value, 0)


def wmmse(links: Links, steps: int = WMMSE_STEPS, drops_finished: bool = True) -> np.ndarray:
    """The powers of WMMSE from full power, once a step adds less than 1e-6 of the rate.

    Unless it `drops_finished` instances, all take steps until the last has finished.
    """
    powers, rows = links.within_limits(links.caps), np.arange(len(links.gain))
    gain, w, caps, total = links
    direct, cross, now, last = links.direct, links.cross, powers.copy(), 0.0
    for _ in range(steps + 1):
        interference = 1 + np.einsum("bkj,bj->bk", cross, now)
        signal = direct * now
        rate = np.sum(w * np.log1p(signal / interference), axis=1)
        powers[rows], is_rising = now, rate - last > WMMSE_TOL * rate
        if not is_rising.any():
            break
        # The receiver u is √signal / (interference + signal), and its weight is 1 + SINR.
        top = w * direct * np.sqrt(now) / interference
        bottom = np.einsum(
            "bkj,bk->bj", gain, w * signal / (interference * (interference + signal))
        )
        now, last = _transmit(top, np.maximum(bottom, 1e-300), caps, total), rate
        if drops_finished and is_rising.mean() < 0.8:  # copying in every step would cost more
            rows, gain, direct, cross, w, caps, total, now, last = (
                a[is_rising] for a in (rows, gain, direct, cross, w, caps, total, now, last)
            )
    return powers


@np.errstate(all="ignore")
def _transmit(top: Any, bottom: Any, caps: Any, total: Any) -> np.ndarray:
    """The powers (top / (bottom + μ))², with the least μ that meets the total."""
    if np.isinf(total).all():
        return np.minimum((top / bottom) ** 2, caps)
    low, high = np.full_like(total, -200), np.full_like(total, 200)  # of log μ
    for _ in range(55):
        middle = (low + high) / 2
        powers = np.minimum((top / (bottom + np.exp(middle))) ** 2, caps)
        fits = powers.sum(axis=1, keepdims=True) <= total
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    return np.minimum((top / (bottom + np.exp(high))) ** 2, caps)


def greedy(links: Links) -> np.ndarray:
    """The sum rate of switching on, at full power, the link that adds most, while one does."""
    batch, count = links.caps.shape
    is_on, best = np.zeros((batch, count), bool), np.zeros(batch)
    for _ in range(count):
        trials = is_on | np.eye(count, dtype=bool)[:, None]
        values = links.utility("sum", links.within_limits(trials * links.caps))
        is_better = values.max(axis=0) > best
        is_on = np.where(is_better[:, None], trials[values.argmax(axis=0), range(batch)], is_on)
        best = np.maximum(best, values.max(axis=0))
    return best


@np.errstate(all="ignore")
def can_reach(links: Links, level: np.ndarray) -> np.ndarray:
    """Whether some powers give every link a rate of wₖ · level.

    The least such powers solve a linear system. They are positive exactly if its pivots are.
    """
    count = links.gain.shape[1]
    need = np.where(links.weights > 0, np.expm1(links.weights * level[:, None]) / links.direct, 0)
    table = need[..., None] * np.dstack([-links.cross, np.ones_like(need)])
    table += np.eye(count, count + 1)
    is_possible = np.ones(len(level), bool)
    for k in range(count):
        is_possible &= table[:, k, k] > 0
        row = table[:, k] / table[:, k, k, None]
        table -= table[:, :, k, None] * row[:, None]
        table[:, k] = row
    powers = table[:, :, -1]
    return is_possible & (powers <= links.caps).all(1) & (powers.sum(1) <= links.total[:, 0])


def _best_nearby(links: Links, utility: str, powers: np.ndarray, size: float) -> np.ndarray:
    """Each power is moved alone, in both directions, and then all together at random."""
    batch, count = powers.shape
    alone = np.broadcast_to(np.eye(count)[:, None], (count, batch, count))
    together = np.random.default_rng(0).normal(size=(16, batch, count))
    moved = powers * np.exp(size * np.concatenate([alone, -alone, together]))
    switched_on = powers + alone * (powers == 0) * size / (1e-300 + links.gain.max(axis=1))
    trials = np.concatenate([moved, np.minimum(switched_on, powers + size * links.caps)])
    return links.utility(utility, links.within_limits(trials)).max(axis=0)


def faults(links: Links, utility: str, found: Any, tol: float) -> dict[str, np.ndarray]:
    """For each way to be wrong, which instances of a result in nats are so."""
    powers, rate, bound = (
        np.asarray(a, float) for a in (found.powers, found.rate, found.upper_bound)
    )
    above = rate * (1 + tol)
    holds = {
        "limits": np.isclose(links.within_limits(powers), powers, rtol=tol, atol=0).all(axis=1),
        "rates": np.isclose(found.rates, links.rates(powers), rtol=tol, atol=0).all(axis=1),
        "rate": np.isclose(rate, links.utility(utility, powers), rtol=tol, atol=0),
        "bound": rate <= bound,
        "prices": np.all(
            [(a >= 0).reshape(len(rate), -1).all(1) for a in found.prices.values()], 0
        ),
        "stationary": _best_nearby(links, utility, powers, tol**0.5 / 4) <= above,
    }
    if utility == "sum":
        rivals = np.maximum(links.utility("sum", wmmse(links)), greedy(links))
        holds["rivals"] = rivals <= above
    else:
        far = np.max([_best_nearby(links, utility, powers, size) for size in (0.03, 1)], axis=0)
        holds["optimal"] = (far <= above) & (bound <= above)
    if utility == "max-min":
        holds["level"] = ~can_reach(links, above + 1e-300) | ~links.weights.any(axis=1)
    return {name: ~is_right for name, is_right in holds.items()}
