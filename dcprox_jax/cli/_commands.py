"""The commands. Each reads, computes, writes and reports."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import dcprox_jax as dc

from ..files._arguments.inputs import Inputs
from ..files._arguments.source import Source
from ..files._atomic import check_output
from ..files._results import WRITERS, fields_of, power_fields, save_fields
from . import _picture, _rates, _summary, _understood

Options = argparse.Namespace


def _say(options: Options, rows: _summary.Rows) -> None:
    if not options.quiet:
        _summary.show(rows)


def _warn(warning: str) -> None:
    print(f"dcprox: warning: {warning}", file=sys.stderr)


def _announce(options: Options, inputs: Inputs) -> None:
    snr = _understood.snr_db(inputs, is_swept=options.power_db is not None)
    _say(options, _understood.rows(inputs, snr, is_inferred=not getattr(options, "problem", None)))
    for warning in _understood.warnings(inputs, snr):
        _warn(warning)


def _complaints(status: Any, inputs: Inputs, alone: Callable[[Inputs], Any]) -> list[str]:
    """What failed, and why the first invalid instance is so. If all are, the input is bad."""
    complaints = list(_summary.failures(status))
    invalid = np.asarray(status) == dc.Status.INVALID_INPUT
    if invalid.any():
        try:
            alone(inputs.instance(int(np.argmax(invalid))))  # only a lone instance names its fault
        except ValueError as error:
            if invalid.all():
                raise ValueError(f"no instance is valid; in the first, {error}") from None
            complaints.append(f"in instance {_summary.position(np.argwhere(invalid)[0])}, {error}")
    return complaints


def _varying_power(options: Options, inputs: Inputs) -> np.ndarray | None:
    """The total powers to save with the result, if they are swept or differ by instance."""
    if options.power_db is not None:
        return options.power_db
    power = inputs.batch.arrays.get("power", np.zeros(()))
    return np.broadcast_to(power, inputs.batch.shape) if power.size > 1 else None


def _finish(
    options: Options,
    inputs: Inputs,
    result: Any,
    rows: _summary.Rows,
    complaints: list[str],
    capacity: np.ndarray | None = None,
) -> bool:
    """`capacity` is the bound on a precoder's rate."""
    if options.out is not None:
        fields = fields_of(result) | ({} if capacity is None else {"upper_bound": capacity})
        if (power := _varying_power(options, inputs)) is not None:
            fields |= power_fields(power, inputs.batch.shape)
        save_fields(options.out, fields, options.file)
    if options.plot is not None:
        _picture.draw(options, result, capacity)
    _say(options, rows)
    if options.power_db is not None:
        _say(options, _summary.of_sweep(result, options.power_db))
    _say(options, (("wrote", path) for path in (options.out, options.plot) if path is not None))
    for complaint in complaints:
        print(f"dcprox: {complaint}", file=sys.stderr)
    return bool(np.all(result.converged))


def _batch_settings(options: Options) -> dict[str, Any]:
    return {"chunk_size": options.chunk_size, "progress": not options.quiet and sys.stderr.isatty()}


def _method(name: str) -> Any:
    if name == "auto":
        return None
    return dc.DCProx(inner=dc.EuclideanPDHG()) if name == "dcprox-euclidean" else dc.DCProx()


def _solve(options: Options, source: Source) -> bool:
    given = {name: getattr(options, name) for name in ("lam", "alpha", "beta", "rho", "power")}
    inputs = source.problem(options.problem, options.power_db, **given)
    method = _method(options.method)
    settings = {"method": method, "tol": options.tol, "max_steps": options.max_steps}

    def alone(one: Inputs) -> dc.Solution:
        return dc.solve(one.problem(), **settings)

    _announce(options, inputs)
    if inputs.batch.shape:
        solution = dc.solve_batch(inputs.problem(), **settings, **_batch_settings(options))
    else:
        solution = alone(inputs)
    complaints = _complaints(solution.status, inputs, alone)
    return _finish(options, inputs, solution, _summary.of_solution(solution), complaints)


def _capacity(options: Options, result: Any) -> np.ndarray | None:
    """The bound on linear precoding, which takes a solve of its own."""
    if options.command != "precode" or not options.bound:
        return None
    try:
        return np.asarray(result.upper_bound)
    except MemoryError as error:  # the precoders are still worth having
        _warn(f"there is no upper bound, since {error}")
        return None


def _find_rates(options: Options, source: Source) -> bool:
    inputs = _rates.read(options, source)
    _announce(options, inputs)
    result = _rates.compute(
        options, inputs, **_batch_settings(options) if inputs.batch.shape else {}
    )
    complaints = _complaints(result.status, inputs, lambda one: _rates.compute(options, one))
    capacity = _capacity(options, result)
    rows = _summary.of_rates(result, _rates.is_real(options, inputs), inputs.users, capacity)
    return _finish(options, inputs, result, rows, complaints, capacity)


def run(options: Options) -> bool:
    """Whether every instance converged."""
    if options.out is not None:
        check_output(options.out, WRITERS, options.file)
    if options.plot is not None:
        _picture.check(options)
    source = Source(
        options.file,
        batch_axis=options.batch_axis,
        receivers=options.receivers,
        names=dict(options.var),
        axes=options.axes,
        noise=options.noise,
        users=options.users,
        dtype=np.float32 if options.float32 else np.float64,
        max_bytes=options.max_gib * 2**30,
    )
    return (_solve if options.command == "solve" else _find_rates)(options, source)
