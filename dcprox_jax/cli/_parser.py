"""The flags and their help."""

import argparse
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..files._arguments.roles import PROBLEMS, RECEIVERS
from ..files._arguments.source import BATCH_AXES
from ..files._limits import MAX_BYTES
from . import _values

_OVERVIEW = """\
examples:
  dcprox downlink channels.npz --axes "batch user rx tx" --power-db 0:5:30 --plot rate.png
  dcprox solve channels.mat --lam 1.5 --out result.mat
  dcprox region channels.mat --power 10 --plot region.png
  dcprox secrecy wiretap.npz --power 10
"""
_DOWNLINK = """\
Find the largest weighted sum rate from a base station to any number of users.
Dirty-paper coding reaches it, so it bounds the rate of every precoder.

FILE holds H (or H1, H2, H3, ...), and a total power P or antenna_power. It may
also hold weights, and protected receivers G with their g_limit.
"""
_UPLINK = """\
Find the largest weighted sum rate from any number of users to a base station.

FILE holds H (or H1, H2, H3, ...), and user_power or a total power P. It may
also hold weights.
"""
_PRECODE = """\
Find linear precoders with a large weighted sum rate, as WMMSE does, and compare
them with the capacity. They are the best found, not always the best possible.

FILE holds H (or H1, H2, H3, ...), and a total power P or antenna_power. It may
also hold weights.
"""
_CHANNELS = """
A channel H is receive x transmit, in y = Hx + z. One array or cell array H may
hold all the users. Names match in any letter case.
"""
_EXIT_STATUS = """
exit status:
  0  every instance converged
  1  some did not; the output is still written, and its `status` says which
  2  bad input
"""
_SOLVE = """\
Solve the problem, or the batch of problems, that the variables in FILE describe.

  private         H1, H2 (or Sigma1, Sigma2), C, lambda
  common          the same, with alpha and beta
  brascamp-lieb   maps (a cell array, or map_i_j), caps (or cap_i), alpha, beta, rho
"""
_REGION = """\
Trace the capacity region of a two-receiver broadcast channel.

FILE holds H1 and H2 (or Sigma1 and Sigma2), and a cap C, a total power P or
antenna_power.
"""
_SECRECY = """\
Find the secrecy capacity of a wiretap channel, or of a batch of them.

FILE holds Hb and He (or H1 for the receiver and H2 for the eavesdropper), and a
cap C, a total power P or antenna_power.
"""


def _command(commands: Any, name: str, summary: str, description: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        usage=f"dcprox {name} FILE [options]",
        description=description + _CHANNELS,
        epilog=_EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="a .npz, .npy, MATLAB .mat, HDF5 or JSON file")
    parser.add_argument("-o", "--out", help="write the result to this .npz, .mat or .csv file")
    return parser


def _add_shared(parser: argparse.ArgumentParser, is_pair: bool) -> None:
    add = parser.add_argument_group("reading FILE").add_argument
    add(
        "--axes",
        metavar="NAMES",
        help='the axes of the channels in order, such as "batch user rx tx carrier", "sionna" or '
        '"deepmimo". reim is an axis of real and imaginary parts; '
        "any other word is a batch axis",
    )
    add(
        "--noise",
        type=_values.numbers_and_names,
        metavar="VARIANCE",
        help="a number or a variable, or one for each user, such as 0.1,0.5; 1 applies none "
        "(default: the file's sigma2, N0, noise, noise_var or noise_power, else 1)",
    )
    add("--users", type=_values.users, metavar="I,J", help="which users to take, counted from 1")
    add("--batch-axis", choices=BATCH_AXES, help="where the batch is (default: from the shapes)")
    if is_pair:
        add("--receivers", choices=list(RECEIVERS), help="which to use, if FILE holds both")
    add(
        "--var",
        type=_values.assignment,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the variable to use for an argument, such as h1=G1, h=sim.H or h2=H{3}; "
        "may be repeated",
    )
    add(
        "--max-gib",
        type=_values.number(float, 0),
        default=MAX_BYTES / 2**30,
        metavar="GIB",
        help="refuse data that is, or expands to, more than this (default: %(default)g)",
    )
    add = parser.add_argument_group("running").add_argument
    add(
        "--tol",
        type=_values.number(float, 0),
        help="the accuracy to reach (default: 1e-8 in float64)",
    )
    add("--max-steps", type=_values.number(int, 1), metavar="N", help="the limit on outer steps")
    add("--chunk-size", type=_values.number(int, 1), metavar="N", help="instances to solve at once")
    add("--float32", action="store_true", help="compute in single precision (default: float64)")
    add("--no-cache", dest="cache", action="store_false", help="do not keep compiled solvers")
    add("-q", "--quiet", action="store_true", help="print only errors, warnings and failures")


def _add_power(group: Any, meaning: str) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--power", type=_values.numbers(0), metavar="P", help=f"{meaning}; linear, not dB")
    add(
        "--power-db",
        type=_values.powers_in_db,
        metavar="LEVELS",
        help="solve at each of these powers P in dB, such as 0,10,20 or -10:5:30; they become the "
        "first axis of the results",
    )


def _add_problem(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the problem",
        "A flag replaces the variable in FILE. A list such as 1.5,2,3 makes a batch, or\n"
        "gives the vectors alpha and beta of a Brascamp-Lieb problem.",
    )
    _add_power(group, "use the cap C = (P/n) I")
    add = group.add_argument
    add("--problem", choices=PROBLEMS, help="the kind (default: from the variables)")
    add(
        "--lam",
        "--lambda",
        type=_values.numbers(1),
        help="the second receiver's weight, at least 1",
    )
    add("--alpha", type=_values.numbers(0), help="a weight of the common or Brascamp-Lieb problem")
    add("--beta", type=_values.numbers(), help="a weight of the common or Brascamp-Lieb problem")
    add("--rho", type=_values.numbers(0), help="the Brascamp-Lieb regulariser, above 0")
    add(
        "--method",
        choices=("auto", "dcprox", "dcprox-euclidean"),
        default="auto",
        help="the fastest (default), or DCProx with Bregman or with Euclidean PDHG inside",
    )


def _add_rates(
    parser: argparse.ArgumentParser, *limits: str, interference: bool = False
) -> Callable[..., Any]:
    """The flags of a rate command, which takes a total power and `limits`."""
    parser.add_argument(
        "--plot",
        metavar="PICTURE",
        help="draw rate against --power-db, or a region, in this .png, .pdf or .svg file",
    )
    group = parser.add_argument_group(
        "the limits", "Powers given here hold together, and replace all the powers in FILE."
    )
    _add_power(group, "limit the total power")
    add = group.add_argument
    for limit in (limit for limit in limits if limit != "cap"):
        add(
            f"--{limit}",
            type=_values.numbers_or_name,
            metavar="P1,P2",
            help=f"limit each {limit.partition('-')[0]}: numbers, one for all, or a variable",
        )
    if interference:
        add(
            "--interference",
            type=_values.interference,
            default={},
            metavar="G,LIMIT",
            help="limit the power at protected receivers, whose channels are the variable G. LIMIT "
            "is a number, one for each, or a variable. This adds to the limits in FILE",
        )
    add(
        "--limit",
        choices=("power", *limits),
        action="append",
        default=[],
        help="a limit in FILE to use, if it holds several; may be repeated",
    )
    add = parser.add_argument_group("the rates").add_argument
    add("--unit", choices=("bits", "nats"), default="bits", help="of rates (default: bits)")
    add(
        "--signal",
        choices=("real", "complex"),
        help="real signals halve the rate (default: complex if any matrix is)",
    )
    add("--real", dest="signal", action="store_const", const="real", help="--signal real")
    return add


def _add_many_users(commands: Any) -> None:
    downlink = _command(commands, "downlink", "find a many-user downlink capacity", _DOWNLINK)
    uplink = _command(commands, "uplink", "find a many-user uplink capacity", _UPLINK)
    precode = _command(commands, "precode", "find linear precoders for many users", _PRECODE)
    for add in (
        _add_rates(downlink, "antenna-power", interference=True),
        _add_rates(uplink, "user-power"),
        _add_rates(precode, "antenna-power"),
    ):
        add(
            "--weights",
            type=_values.numbers_or_name,
            metavar="W1,W2",
            help="of the users' rates: numbers, or a variable (default: weights in FILE, or 1)",
        )
    add = precode.add_argument_group("the search").add_argument
    add("--init", metavar="START", help="start from a saved result, or from a variable in FILE")
    add("--starts", type=_values.number(int, 1), metavar="N", help="how many starts to try")
    add("--no-bound", dest="bound", action="store_false", help="do not compute the capacity")
    for command in (downlink, uplink, precode):
        _add_shared(command, is_pair=False)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcprox",
        description="MIMO capacities, precoders and log-determinant DC programs, from "
        "NumPy, MATLAB, HDF5 and JSON files.",
        epilog=_OVERVIEW + _EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dcprox {__version__}")
    parser.set_defaults(plot=None, receivers=None)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    _add_many_users(commands)

    solve = _command(commands, "solve", "solve a broadcast or Brascamp-Lieb problem", _SOLVE)
    _add_problem(solve)

    region = _command(commands, "region", "trace a broadcast capacity region", _REGION)
    add = _add_rates(region, "cap", "antenna-power")
    add("--points", type=_values.number(int, 4), default=64, help="on the boundary (default: 64)")

    secrecy = _command(commands, "secrecy", "find a secrecy capacity", _SECRECY)
    _add_rates(secrecy, "cap", "antenna-power", interference=True)

    for command in (solve, region, secrecy):
        _add_shared(command, is_pair=True)

    summary = "test and time the library on this machine's device, which takes a few minutes"
    check = commands.add_parser("check", help=summary, description=summary)
    check.add_argument("--quick", action="store_true", help="only eight small instances")
    check.set_defaults(cache=False)  # a cache would hide the time to compile
    return parser
