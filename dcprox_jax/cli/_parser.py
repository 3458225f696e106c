"""The flags and their help."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..files._entry import MAX_BYTES
from ..files._inputs import BATCH_AXES, PROBLEMS, RECEIVERS

_OVERVIEW = """\
examples:
  dcprox solve channels.mat --lam 1.5 --out result.mat
  dcprox region channels.mat --power 10 --plot region.png
  dcprox secrecy wiretap.npz --power 10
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

A channel is receive x transmit, with unit noise. Names match in any letter case.
"""
_REGION = """\
Trace the capacity region of a two-receiver broadcast channel.

FILE holds H1 and H2 (or Sigma1 and Sigma2), and a cap C or a total power P.
A channel is receive x transmit, with unit noise. Names match in any letter case.
"""
_SECRECY = """\
Find the secrecy capacity of a wiretap channel, or of a batch of them.

FILE holds Hb and He (or H1 for the receiver and H2 for the eavesdropper), and a
cap C, a total power P or antenna_power. A channel is receive x transmit, with
unit noise. Names match in any letter case.
"""


def _number(kind: Callable[[str], float], lowest: float = -math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if math.isfinite(number := kind(text)) and number >= lowest:
                return number
        except (ValueError, OverflowError):
            pass
        wanted = "a whole number" if kind is int else "a finite number"
        bound = f" of at least {lowest:g}" if math.isfinite(lowest) else ""
        raise argparse.ArgumentTypeError(f"expected {wanted}{bound}, got {text!r}")

    return parse


def _numbers(lowest: float = -math.inf) -> Callable[[str], list[float]]:
    return lambda text: [_number(float, lowest)(part) for part in text.split(",")]


def _assignment(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not (role and name):
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, such as h1=G1, got {text!r}")
    return role.lower(), name


def _command(commands: Any, name: str, summary: str, description: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        usage=f"dcprox {name} FILE [options]",
        description=description,
        epilog=_EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="a .npz, MATLAB .mat or JSON file")
    parser.add_argument("-o", "--out", help="write the result to this .npz, .mat or .csv file")
    return parser


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE").add_argument
    add("--batch-axis", choices=BATCH_AXES, help="where the batch is (default: from the shapes)")
    add("--receivers", choices=list(RECEIVERS), help="which to use, if FILE holds both")
    add(
        "--var",
        type=_assignment,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the variable to use for an argument, such as h1=G1 or cap=S; may be repeated",
    )
    add(
        "--max-gib",
        type=_number(float, 0),
        default=MAX_BYTES / 2**30,
        metavar="GIB",
        help="refuse data that is, or expands to, more than this (default: %(default)g)",
    )
    add = parser.add_argument_group("running").add_argument
    add("--tol", type=_number(float, 0), help="the residual to reach (default: 1e-8 in float64)")
    add("--max-steps", type=_number(int, 1), metavar="N", help="the limit on outer steps")
    add("--float32", action="store_true", help="compute in single precision (default: float64)")
    add("--no-cache", dest="cache", action="store_false", help="do not keep compiled solvers")
    add("-q", "--quiet", action="store_true", help="print only errors and failures")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the problem",
        "A flag replaces the variable in FILE. A list such as 1.5,2,3 makes a batch, or\n"
        "gives the vectors alpha and beta of a Brascamp-Lieb problem.",
    ).add_argument
    add("--problem", choices=PROBLEMS, help="the kind (default: from the variables)")
    add("--lam", "--lambda", type=_numbers(1), help="the second receiver's weight, at least 1")
    add("--alpha", type=_numbers(0), help="a weight of the common or Brascamp-Lieb problem")
    add("--beta", type=_numbers(), help="a weight of the common or Brascamp-Lieb problem")
    add("--rho", type=_numbers(0), help="the Brascamp-Lieb regulariser, above 0")
    add("--power", type=_numbers(0), metavar="P", help="use the cap C = (P/n) I; linear, not dB")
    add(
        "--method",
        choices=("auto", "dcprox", "dcprox-euclidean"),
        default="auto",
        help="the fastest (default), or DCProx with Bregman or with Euclidean PDHG inside",
    )


def _add_channel(parser: argparse.ArgumentParser, *, per_antenna: bool) -> Callable[..., Any]:
    group = parser.add_argument_group("the channel")
    add = group.add_mutually_exclusive_group().add_argument
    add("--power", type=_numbers(0), metavar="P", help="limit the total power; linear, not dB")
    limits = ["cap", "power"]
    if per_antenna:
        limits.append("antenna-power")
        add("--antenna-power", type=_numbers(0), metavar="P1,P2", help="limit each antenna")
    add("--limit", choices=limits, help="which limit in FILE to use, if it holds several")
    add = group.add_argument
    add("--unit", choices=("bits", "nats"), default="bits", help="of rates (default: bits)")
    add(
        "--signal",
        choices=("real", "complex"),
        help="real signals halve the rate (default: complex if any matrix is)",
    )
    return add


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcprox",
        description="Solve log-determinant DC programs from .npz, MATLAB and JSON files.",
        epilog=_OVERVIEW + _EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dcprox {__version__}")
    parser.set_defaults(plot=None)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    solve = _command(commands, "solve", "solve a broadcast or Brascamp-Lieb problem", _SOLVE)
    _add_problem(solve)

    region = _command(commands, "region", "trace a broadcast capacity region", _REGION)
    region.add_argument("--plot", metavar="PICTURE", help="draw it in this .png, .pdf or .svg file")
    add = _add_channel(region, per_antenna=False)
    add("--points", type=_number(int, 4), default=64, help="on the boundary (default: 64)")

    secrecy = _command(commands, "secrecy", "find a secrecy capacity", _SECRECY)
    _add_channel(secrecy, per_antenna=True)

    for command in (solve, region, secrecy):
        _add_shared(command)
    return parser
