"""The table of commands. The parser, the run, the summary and the picture all follow from it."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

from dcprox_jax.files import Needs

from . import _summary

_RATES = "unit", "tol", "max_steps"
_TRANSMIT_LIMITS = "power", "antenna_power", "station_power"


class Command(NamedTuple):
    """A command that reads a file and calls one public function.

    Attributes:
        function: its name in `dcprox_jax`.
        needs: the arguments that come from the file. Each also has a flag, which replaces it.
        settings: the keywords that come only from flags, which `_flags.FLAGS` defines.
        title, description: what it finds, in a few words and then for its --help.
        summary: the lines to print of a result.
        value: a result's one number for each instance, which a sweep lists and draws.
        batch_function: the function for a batch, if that is another.
        has_costly_bound: whether reading `upper_bound` takes a solve of its own.
    """

    function: str
    needs: Needs
    settings: tuple[str, ...]
    title: str
    description: str
    summary: Callable[[_summary.Report], _summary.Rows] = _summary.of_rates
    value: Callable[[Any], Any] = lambda result: result.rate
    batch_function: str | None = None
    has_costly_bound: bool = False


COMMANDS = {
    "downlink": Command(
        "downlink_capacity",
        Needs("downlink", _TRANSMIT_LIMITS, ("interference", "weights")),
        _RATES,
        "downlink capacity, with dirty-paper coding",
        """Find the largest weighted sum rate from a base station to any number of users.
        Dirty-paper coding reaches it, so it bounds the rate of every precoder.

        FILE holds H (or H1, H2, H3, ...), and a total power P or antenna_power. It may
        also hold weights, and protected receivers G with their g_limit. With
        --stations it may hold station_power, and the stations transmit jointly.""",
    ),
    "uplink": Command(
        "uplink_capacity",
        Needs("uplink", ("power", "user_power"), ("weights",)),
        _RATES,
        "uplink capacity",
        """Find the largest weighted sum rate from any number of users to a base station.

        FILE holds H (or H1, H2, H3, ...), and user_power or a total power P. It may
        also hold weights.""",
    ),
    "precode": Command(
        "linear_precoding",
        Needs("downlink", _TRANSMIT_LIMITS, ("weights", "serving", "init")),
        (*_RATES, "utility", "streams", "starts", "prove"),
        "linear precoding",
        """Find linear precoders with a large weighted sum rate, as WMMSE does, or with fair
        rates. They are the best found; the summary says if they are the best possible.

        FILE holds H (or H1, H2, H3, ...), and a total power P or antenna_power. It may
        also hold weights and, with --stations, station_power and serving.""",
        has_costly_bound=True,
    ),
    "baseline": Command(
        "baseline_precoding",
        Needs("downlink", _TRANSMIT_LIMITS, ("weights",)),
        ("unit", "scheme", "allocation"),
        "a textbook precoder",
        """Score a textbook linear precoder, and compare it with the capacity.

        FILE holds H (or H1, H2, H3, ...), and a total power P or antenna_power. It may
        also hold weights and, with --stations, station_power.""",
        has_costly_bound=True,
    ),
    "least-power": Command(
        "least_power",
        Needs("downlink", _TRANSMIT_LIMITS[1:], ("serving",), targets=("sinr", "rates")),
        (*_RATES, "streams"),
        "the least power that meets targets",
        """Find linear precoders that give every user its target with the least total power.

        FILE holds H (or H1, H2, H3, ...), and the targets as sinr or rates. It may also
        hold antenna_power and, with --stations, station_power and serving.""",
        _summary.of_least_power,
        lambda result: result.power,
    ),
    "power-control": Command(
        "power_control",
        Needs("gains", ("power", "user_power"), ("weights",)),
        (*_RATES, "utility", "prove"),
        "power control",
        """Find the best powers for links that hear each other as noise.

        FILE holds the power gains as gain (or G), with a row for each receiver and a
        column for each transmitter, and user_power or a total power. It may also hold
        weights. Names match in any letter case.""",
    ),
    "solve": Command(
        "solve",
        Needs("problem"),
        ("method", "tol", "max_steps"),
        "a broadcast or Brascamp-Lieb problem",
        """Solve the problem, or the batch of problems, that the variables in FILE describe.

          private         H1, H2 (or Sigma1, Sigma2), C, lambda
          common          the same, with alpha and beta
          brascamp-lieb   maps (a cell array, or map_i_j), caps (or cap_i), alpha, beta, rho

        With a power P, the cap is C = (P/n) I.""",
        _summary.of_solution,
        lambda solution: solution.value,
        batch_function="solve_batch",
    ),
    "region": Command(
        "capacity_region",
        Needs("pair", ("cap", "power"), fallback_limits=("antenna_power",)),
        (*_RATES, "points"),
        "capacity region",
        """Trace the capacity region of a two-receiver broadcast channel.

        FILE holds H1 and H2 (or Sigma1 and Sigma2), and a cap C, a total power P or
        antenna_power. With --common the region has three rates.""",
        _summary.of_region,
        _summary.sum_capacity,
    ),
    "secrecy": Command(
        "secrecy_capacity",
        Needs("wiretap", ("cap", "power", "antenna_power"), ("interference",)),
        _RATES,
        "secrecy capacity",
        """Find the secrecy capacity of a wiretap channel, or of a batch of them.

        FILE holds Hb and He (or H1 for the receiver and H2 for the eavesdropper), and a
        cap C, a total power P or antenna_power.""",
    ),
}

_COMMON_REGION = COMMANDS["region"]._replace(
    function="common_capacity_region",
    title="capacity region with a common message",
    summary=_summary.of_common_region,
    value=_summary.largest_common_rate,
)


def chosen(options: Namespace) -> Command:
    """The command that these options ask for. Fills in the options that depend on others."""
    if vars(options).get("boxes"):
        options.prove = options.boxes
    if options.command == "region" and options.points is None:
        options.points = 12 if options.common else 64
    return _COMMON_REGION if options.common else COMMANDS[options.command]
