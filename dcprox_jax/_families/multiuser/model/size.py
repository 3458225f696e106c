"""Which method serves a problem of which size, and the memory that it takes."""

from typing import NamedTuple

from dcprox_jax._inputs.checked import Arguments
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


def workload_of(
    carriers: int,
    users: int,
    streams: int,
    station: int,
    has_newton_matrix: bool = True,
    has_equal_weights: bool = False,
    has_station_limits: bool = False,
) -> Workload:
    size = Size(carriers, users, streams, station)
    if has_newton_matrix and not size.is_small:
        entries = size.numbers_held(has_equal_weights, has_station_limits) // _NUMBERS_PER_ENTRY
        side = max(station, 0 if size.uses_recursion else size.rows)
        side = max(side, size.unknowns) if size.forms_newton_matrix else side
        return Workload(side, entries, cost=_LARGE_COST, typical_size=streams)
    rows, unknowns = size.rows, size.unknowns * has_newton_matrix
    # Newton's matrix is real, and is held for only a few carriers at a time.
    entries = max(carriers * rows * (rows + station) // 8, unknowns**2 // 64, 1)
    return Workload(max(rows, station, unknowns), entries, cost=4 * streams, typical_size=streams)


def workload(arguments: Arguments, link: str, cost: float = 1, **options: bool) -> Workload:
    carriers, users, *sides = arguments["h"].shape[-4:]
    options["has_equal_weights"] = "weights" not in arguments
    options["has_station_limits"] = "antenna_power" in arguments or "g" in arguments
    one = workload_of(carriers, users, min(sides), sides[link == "downlink"], **options)
    return one._replace(cost=cost * one.cost)
