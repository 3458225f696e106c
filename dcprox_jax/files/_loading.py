"""The public functions that read a problem, or the arguments of a rate function, from a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcprox_jax._inputs.warnings import warn

from ._arguments.description import described
from ._arguments.inputs import PROBLEMS, Inputs, Needs, Problem
from ._arguments.precoders import saved_in
from ._arguments.source import Source, require_choice
from ._limits import MAX_BYTES
from ._variables import PathLike


def load_problem(
    path: PathLike,
    *,
    problem: str | None = None,
    batch_axis: str | None = None,
    receivers: str | None = None,
    names: Mapping[str, str] | None = None,
    axes: str | None = None,
    noise: Any = None,
    users: Sequence[int] | None = None,
    lam: Any = None,
    alpha: Any = None,
    beta: Any = None,
    rho: Any = None,
    power: Any = None,
    dtype: Any = np.float64,
    max_bytes: float = MAX_BYTES,
) -> Problem:
    """Read the problem, or the batch of problems, that a file's variables describe.

    Messages name command-line flags. Each is the keyword of the same name, and `--var` is `names`.
    Where the file's meaning had to be guessed, there is an `InputWarning`.

    Args:
        path: a `.npz`, `.npy`, MATLAB (v5 to v7.3), HDF5 or JSON file.
        problem: "private", "common" or "brascamp-lieb". The default follows the variables.
        batch_axis: "first" or "last". The default follows the shapes.
        receivers: "channels" or "covariances", for a file that holds both.
        names: the variable to use for an argument, such as `{"h1": "sim.G{1}"}`.
        axes: the axes of the channels in order, such as "rx tx user batch".
        noise: the noise variance, as a number or a variable's name, or a list with one for each
            receiver. By default a variable such as `sigma2` or `N0` gives it, and 1 applies none.
            The problem's channels are scaled to unit noise.
        users: which two of many, counted from 1.
        lam, alpha, beta, rho: weights to use in place of the file's.
        power: P, to use the cap (P/n) I in place of the file's.
        dtype: float64 or float32, whatever the file stores. Complex data stays complex.
        max_bytes: the limit on the file, and on the variables once expanded to double precision.

    Raises:
        ValueError: if the file is damaged, too large, incomplete or ambiguous.
    """
    require_choice("problem", problem, PROBLEMS)
    source = Source(path, batch_axis, receivers, names, axes, noise, users, dtype, max_bytes)
    given = {"lam": lam, "alpha": alpha, "beta": beta, "rho": rho, "power": power}
    inputs = source.read(Needs(problem or "problem"), given)
    for warning in inputs.warnings:
        warn(f"{path}: {warning}")
    return inputs.problem()


def load_inputs(
    path: PathLike,
    needs: Needs,
    given: Mapping[str, Any] | None = None,
    *,
    limits: Sequence[str] = (),
    sweep: np.ndarray | None = None,
    names: Mapping[str, str] | None = None,
    **reading: Any,
) -> Inputs:
    """Read a function's arguments as the command does. Warnings are returned, not issued.

    Args:
        given: by role, numbers to use in place of the file's, or the name of a variable. "init"
            may also be the path of a saved result.
        limits: which limits to use, if the file holds several.
        sweep: total powers, which become a new first axis of the batch.
        names, reading: as in `load_problem`, and `user_antennas`: the counts that divide an axis
            along which the users' antennas are stacked, or a variable that holds them.
            `stations` is a word in `axes`, or such counts for the transmit antennas.
    """
    named = {role: value for role, value in (given or {}).items() if isinstance(value, str)}
    numbers = {role: value for role, value in (given or {}).items() if role not in named}
    if Path(named.get("init", "")).is_file():
        reading["start"] = saved_in(named.pop("init"), reading.get("max_bytes", MAX_BYTES))
    source = Source(path, names={**(names or {}), **named}, **reading)
    return described(source.read(needs, numbers, limits, sweep), is_swept=sweep is not None)
