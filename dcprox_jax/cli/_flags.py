"""Every flag, by its name, as the keywords that argparse takes."""

from typing import Any

from . import _values
from ._summary import PROBLEM_TITLES
from ._values import number, numbers


def _flag(help: str, type: Any = None, metavar: str | None = None, **more: Any) -> dict[str, Any]:
    typed = {"type": type, "metavar": metavar}
    return {"help": help, **{key: value for key, value in typed.items() if value}, **more}


def _list(help: str, letter: str) -> dict[str, Any]:
    help += ": numbers, one for all, or a variable"
    return _flag(help, _values.numbers_or_name, f"{letter}1,{letter}2")


FLAGS = {
    "power": _flag("limit the total power; linear, not dB", numbers(0), "P"),
    "power_db": _flag(
        "solve at each of these powers P in dB, such as 0,10,20 or -10:5:30; they become the first "
        "axis of the results",
        _values.powers_in_db,
        "LEVELS",
    ),
    "antenna_power": _list("limit each antenna", "P"),
    "user_power": _list("limit each user", "P"),
    "station_power": _list("limit each station", "P"),
    "serving": _flag(
        "each user's one station, counted from 1; or a variable that holds those, or a table of "
        "users by stations (default: serving in FILE, or all serve all)",
        _values.numbers_or_name,
        "S1,S2",
    ),
    "sinr": _list("each user's least SINR; linear, not dB", "S"),
    "sinr_db": _flag("the same in dB", _values.ratios_in_db, "S1,S2", dest="sinr"),
    "rates": _list("each user's least rate, in place of an SINR", "R"),
    "interference": _flag(
        "limit the power at protected receivers, whose channels are the variable G. LIMIT is a "
        "number, one for each, or a variable. This adds to the limits in FILE",
        _values.interference,
        "G,LIMIT",
    ),
    "weights": _list("of the users' rates (default: weights in FILE, or 1)", "W"),
    "init": _flag("start from a saved result, or from a variable in FILE", None, "START"),
    "problem": _flag("the kind (default: from the variables)", choices=list(PROBLEM_TITLES)),
    "lam": _flag("the second receiver's weight, at least 1", numbers(1)),
    "alpha": _flag("a weight of the common or Brascamp-Lieb problem", numbers(0)),
    "beta": _flag("a weight of the common or Brascamp-Lieb problem", numbers()),
    "rho": _flag("the Brascamp-Lieb regulariser, above 0", numbers(0)),
    "axes": _flag(
        'the axes of the channels in order, such as "batch user rx tx carrier", "sionna" or '
        '"deepmimo". reim is an axis of real and imaginary parts; any other word is a batch axis',
        None,
        "NAMES",
    ),
    "noise": _flag(
        "a number or a variable, or one for each user, such as 0.1,0.5; 1 applies none (default: "
        "the file's sigma2, N0, noise, noise_var or noise_power, else 1)",
        _values.numbers_and_names,
        "VARIANCE",
    ),
    "users": _flag("which users to take, counted from 1", _values.users, "I,J"),
    "user_antennas": _flag(
        "each user's antennas, if one axis of H holds them all in turn: numbers, or a variable",
        _values.numbers_or_name,
        "N1,N2",
    ),
    "stations": _flag(
        "the word in --axes that holds the stations; or each one's antennas, as numbers or a "
        "variable (default: one station, or Sionna's transmitters)",
        _values.numbers_or_name,
        "AXIS",
    ),
    "batch_axis": _flag("where the batch is (default: from the shapes)", choices=("first", "last")),
    "receivers": _flag("which to use, if FILE holds both", choices=("channels", "covariances")),
    "var": _flag(
        "the variable to use for an argument, such as h1=G1, h=sim.H or h2=H{3}; may be repeated",
        _values.assignment,
        "ROLE=NAME",
        action="append",
        default=[],
    ),
    "max_gib": _flag(
        "refuse data that expands to more (default: 2)", number(float, 0), "GIB", default=2
    ),
    "unit": _flag("of rates (default: bits)", choices=("bits", "nats"), default="bits"),
    "signal": _flag(
        "real signals halve the rate (default: complex if any matrix is, and for power gains)",
        choices=("real", "complex"),
    ),
    "real": _flag("--signal real", dest="signal", action="store_const", const="real"),
    "method": _flag(
        "auto, the fastest (default); or dcprox or dcprox-euclidean, for DCProx with Bregman or "
        "with Euclidean PDHG inside",
        _values.method,
    ),
    "points": _flag(
        "on the boundary (default: 64); with --common, on each side of a mesh (default: 12)",
        number(int, 4),
    ),
    "common": _flag("add a common message, which both receivers decode", action="store_true"),
    "utility": _flag(
        "maximise the weighted sum of the rates (default), the least rate over its weight, or "
        "their weighted geometric mean",
        choices=("sum", "max-min", "proportional"),
        default="sum",
    ),
    "streams": _flag(
        "the most for each user: one number, or one for each", _values.counts, "N1,N2"
    ),
    "scheme": _flag(
        "the matched filter, zero forcing, its regularised form, block diagonalisation, or zero "
        "forcing with users added greedily",
        choices=("mrt", "zf", "rzf", "bd", "greedy"),
        required=True,
    ),
    "allocation": _flag(
        "of power to streams (default: equal; for bd and greedy, water-filling)",
        choices=("equal", "water-filling"),
    ),
    "starts": _flag("how many starts to try", number(int, 1), "N"),
    "prove": _flag("search until the sum rate is proven globally optimal", action="store_true"),
    "boxes": _flag(
        "--prove, with this budget of boxes for each instance (default: 20 million)",
        number(int, 1),
        "N",
    ),
    "no_bound": _flag("do not compute the upper bound", action="store_true"),
    "tol": _flag("the accuracy to reach (default: 1e-8 in float64)", number(float, 0)),
    "max_steps": _flag("the limit on outer steps", number(int, 1), "N"),
    "chunk_size": _flag("instances to solve at once", number(int, 1), "N"),
    "float32": _flag("compute in single precision (default: only on a TPU)", action="store_true"),
    "no_cache": _flag("do not keep compiled solvers", action="store_true"),
    "out": _flag("write the result to this .npz, .mat or .csv file"),
    "plot": _flag("draw rate against --power-db, or a region: .png, .pdf or .svg", None, "PICTURE"),
    "quiet": _flag("print only errors, warnings and failures", action="store_true"),
}
