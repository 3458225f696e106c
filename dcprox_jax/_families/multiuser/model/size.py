"""Which method serves a problem of which size, and the memory that it takes."""

from typing import NamedTuple

from dcprox_jax._inputs.link import Link
from dcprox_jax._runtime.compile import Workload

# Newton's matrix is formed up to these numbers of unknowns on a carrier, for few and many users.
# It compiles faster than conjugate gradients, and suits a batch better.
_MOST_UNKNOWNS_FOR_FEW, _MOST_UNKNOWNS_FOR_MANY = 512, 128
_ROWS_PER_ANTENNA = 4  # from here on, N × N matrices are much smaller than those over all streams
_FEWEST_STREAMS = 4  # with fewer, a product with the stored Gₖ costs about as much as the matrix


class Size(NamedTuple):
    """The shape of the channels, after `narrowed`."""

    carriers: int
    users: int
    streams: int
    antennas: int  # of the base station

    @property
    def rows(self) -> int:
        """The streams of all users on one carrier."""
        return self.users * self.streams

    @property
    def unknowns(self) -> int:
        """On one carrier."""
        return self.users * self.streams**2

    @property
    def uses_recursion(self) -> bool:
        is_large = self.unknowns > max(_MOST_UNKNOWNS_FOR_MANY, self.antennas**2)
        return is_large and self.rows >= _ROWS_PER_ANTENNA * self.antennas

    @property
    def forms_newton_matrix(self) -> bool:
        return self.is_small or (self.streams < _FEWEST_STREAMS and not self.uses_recursion)

    def numbers_held(self, has_equal_weights: bool, has_station_limits: bool) -> int:
        """About how many numbers a large solve holds at once. The factors are XLA's, on a CPU."""
        carriers, users, _, antennas = self
        if self.uses_recursion:
            each = (3 if has_equal_weights else 6) * users * antennas**2
        else:
            each = 6 * self.rows * (self.rows + antennas)
        if self.forms_newton_matrix:  # which is held for one carrier at a time
            return carriers * each + 12 * self.unknowns**2 // 5
        if not self.uses_recursion and not has_equal_weights:
            each += 4 * users * self.rows**2
        return carriers * (each + has_station_limits * 3 * self.unknowns * antennas // 2)

    @property
    def is_small(self) -> bool:
        return self.unknowns <= _MOST_UNKNOWNS_FOR_FEW and not self.uses_recursion


_NUMBERS_PER_ENTRY = 60  # the memory guard allows this many for each entry of a `Workload`
_LARGE_COST = 100  # for each entry, in the units of `Workload.cost`


def _workload(size: Size, link: Link) -> Workload:
    has_equal_weights = link.weights is None
    has_station_limits = any(name in link for name in ("antenna_power", "station_power", "g"))
    rows, unknowns, streams = size.rows, size.unknowns, size.streams
    if not size.is_small:
        entries = size.numbers_held(has_equal_weights, has_station_limits) // _NUMBERS_PER_ENTRY
        side = max(size.antennas, 0 if size.uses_recursion else rows)
        side = max(side, unknowns) if size.forms_newton_matrix else side
        return Workload(side, entries, cost=_LARGE_COST, typical_size=streams)
    # Newton's matrix is real, and is held for only a few carriers at a time.
    entries = max(size.carriers * rows * (rows + size.antennas) // 8, unknowns**2 // 64, 1)
    side = max(rows, size.antennas, unknowns)
    return Workload(side, entries, cost=4 * streams, typical_size=streams)


def downlink_workload(link: Link) -> Workload:
    carriers, users, rx, tx = link.shape
    return _workload(Size(carriers, users, min(rx, tx), antennas=tx), link)


def uplink_workload(link: Link) -> Workload:
    carriers, users, rx, tx = link.shape
    return _workload(Size(carriers, users, min(rx, tx), antennas=rx), link)
