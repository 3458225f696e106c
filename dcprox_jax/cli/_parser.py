"""The parser, built from the tables of commands and of flags."""

import argparse
import inspect
from collections.abc import Iterable
from typing import Any

from dcprox_jax import __version__
from dcprox_jax.files import Needs

from ._commands import COMMANDS, Command
from ._flags import FLAGS

_EXAMPLES = """\
examples:
  dcprox downlink channels.npz --axes "batch user rx tx" --power-db 0:5:30 --plot rate.png
  dcprox power-control gains.mat --user-power 0.1 --utility max-min --out powers.csv
  dcprox solve channels.mat --lam 1.5 --out result.mat
  dcprox region channels.mat --power 10 --plot region.png
  dcprox secrecy wiretap.npz --power 10
"""
_CHANNELS = """

A channel H is receive x transmit, in y = Hx + z. One array or cell array H may
hold all the users. Names match in any letter case.
"""
_REPLACING = """\
A flag replaces the variable in FILE. Powers given here hold together, and
replace all the powers in FILE. A list in place of a number makes a batch."""
_EXIT_STATUS = """
exit status:
  0  every instance converged
  1  some did not; the output is still written, and its `status` says which
  2  bad input
"""
_SPELLINGS = {"out": ("-o", "--out"), "quiet": ("-q", "--quiet"), "lam": ("--lam", "--lambda")}


def replaceable(needs: Needs) -> list[str]:
    """The arguments that a flag may give in place of the file."""
    if needs.kind == "problem":
        return ["power", "lam", "alpha", "beta", "rho"]
    roles = (*needs.targets, *needs.limits, *needs.fallback_limits, *needs.optional)
    return [role for role in roles if role != "cap"]


def reading_flags(needs: Needs) -> list[str]:
    """The flags that say how to read the channels, which are keywords of `load_inputs` too."""
    names = ["axes", "noise", "batch_axis"] + ["users", "user_antennas"] * (needs.kind != "gains")
    names += ["stations"] * ("station_power" in needs.limits)
    return names + ["receivers"] * (needs.kind not in ("downlink", "uplink", "gains"))


def _add(group: Any, names: Iterable[str]) -> None:
    for name in names:
        group.add_argument(*_SPELLINGS.get(name, ["--" + name.replace("_", "-")]), **FLAGS[name])


def _add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    needs, has_rates = command.needs, "unit" in command.settings
    parser.add_argument("file", metavar="FILE", help="a .npz, .npy, MATLAB .mat, HDF5 or JSON file")
    roles = replaceable(needs)
    _add(parser, ["out", "plot"] if has_rates and "power" in roles else ["out"])
    group = parser.add_argument_group("the problem", _REPLACING)
    for role in roles:
        if role in ("power", "sinr"):
            _add(group.add_mutually_exclusive_group(), [role, f"{role}_db"])
        else:
            _add(group, [role])
    _add(group, ["problem"] * (needs.kind == "problem") + ["common"] * (needs.kind == "pair"))
    if limits := [limit.replace("_", "-") for limit in (*needs.limits, *needs.fallback_limits)]:
        text = "a limit in FILE to use, if it holds several; may be repeated"
        group.add_argument("--limit", choices=limits, action="append", help=text)
    group = parser.add_argument_group("reading FILE")
    _add(group, [*reading_flags(needs), "var", "max_gib"])
    group = parser.add_argument_group("running")
    _add(group, [*command.settings, *["signal", "real"] * has_rates])
    _add(group, ["boxes"] * ("prove" in command.settings) + ["no_bound"] * command.has_costly_bound)
    _add(group, ["chunk_size", "float32", "no_cache", "quiet"])


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcprox",
        description="MIMO capacities, precoders and log-determinant DC programs, from "
        "NumPy, MATLAB, HDF5 and JSON files.",
        epilog=_EXAMPLES + _EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dcprox {__version__}")
    parser.set_defaults(plot=None, power_db=None, utility="sum", problem=None, limit=None)
    parser.set_defaults(common=False)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.title,
            usage=f"dcprox {name} FILE [options]",
            description=inspect.cleandoc(command.description)
            + _CHANNELS * (command.needs.kind != "gains"),
            epilog=_EXIT_STATUS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        _add_flags(own, command)
    summary = "test and time the library on this machine's device, which takes a few minutes"
    check = commands.add_parser("check", help=summary, description=summary)
    check.add_argument("--quick", action="store_true", help="only eight small instances")
    check.set_defaults(no_cache=True)  # a cache would hide the time to compile
    return parser
