"""Which method serves a problem of which size, and the memory that it takes."""

from typing import NamedTuple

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
