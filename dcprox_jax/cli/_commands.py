"""The commands. Each reads, computes, writes and reports."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import dcprox_jax as dc

from ..files import save_result
from ..files._atomic import check_output
from ..files._inputs import Inputs, Source
from ..files._results import WRITERS
from . import _picture, _summary
from ._mapping import map_batch

Options = argparse.Namespace


def _say(options: Options, rows: _summary.Rows) -> None:
    if not options.quiet:
        _summary.show(rows)


def _announce(options: Options, inputs: Inputs) -> None:
    _say(options, _summary.of_inputs(inputs))
    if not options.quiet:
        print("solving; the first run at a new size compiles first ...", file=sys.stderr)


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


def _finish(options: Options, result: Any, rows: _summary.Rows, complaints: list[str]) -> bool:
    if options.out is not None:
        save_result(options.out, result, source=options.file)
    if options.plot is not None:
        _picture.draw(options.plot, result)
    _say(options, rows)
    _say(options, (("wrote", path) for path in (options.out, options.plot) if path is not None))
    for complaint in complaints:
        print(f"dcprox: {complaint}", file=sys.stderr)
    return bool(np.all(result.converged))


def _wants_bar(options: Options) -> bool:
    return not options.quiet and sys.stderr.isatty()


def _method(name: str) -> Any:
    if name == "auto":
        return None
    return dc.DCProx(inner=dc.EuclideanPDHG()) if name == "dcprox-euclidean" else dc.DCProx()


def _solve(options: Options, source: Source) -> bool:
    given = {name: getattr(options, name) for name in ("lam", "alpha", "beta", "rho", "power")}
    inputs = source.problem(options.problem, **given)
    method = _method(options.method)
    settings = {"method": method, "tol": options.tol, "max_steps": options.max_steps}

    def alone(one: Inputs) -> dc.Solution:
        return dc.solve(one.problem(), **settings)

    _announce(options, inputs)
    if inputs.batch.shape:
        solution = dc.solve_batch(inputs.problem(), progress=_wants_bar(options), **settings)
    else:
        solution = alone(inputs)
    complaints = _complaints(solution.status, inputs, alone)
    return _finish(options, solution, _summary.of_solution(solution), complaints)


def _rates(
    options: Options,
    inputs: Inputs,
    function: Callable[..., Any],
    summarise: Callable[[Any, bool], _summary.Rows],
    **extra: int,
) -> bool:
    """Run a function of two channels and a limit."""
    first, second, limit = sorted(inputs.batch.arrays, key=lambda name: (name[0] != "h", name))
    is_complex = any(map(np.iscomplexobj, inputs.batch.arrays.values()))
    real = options.signal == "real" if options.signal else not is_complex
    settings = {"unit": options.unit, "tol": options.tol, "max_steps": options.max_steps, **extra}

    def compute(arrays: dict[str, Any]) -> Any:
        return function(
            arrays[first], arrays[second], **{limit: arrays[limit]}, real=real, **settings
        )

    _announce(options, inputs)
    if inputs.batch.shape:
        result = map_batch(compute, inputs.batch, extra.get("points", 1), _wants_bar(options))
    else:
        result = compute(inputs.batch.arrays)
    complaints = _complaints(result.status, inputs, lambda one: compute(one.batch.arrays))
    return _finish(options, result, summarise(result, real), complaints)


def _region(options: Options, source: Source) -> bool:
    inputs = source.channels("region", ("cap", "power"), options.limit, power=options.power)
    return _rates(options, inputs, dc.capacity_region, _summary.of_region, points=options.points)


def _secrecy(options: Options, source: Source) -> bool:
    given = {"power": options.power, "antenna_power": options.antenna_power}
    limit = options.limit and options.limit.replace("-", "_")
    inputs = source.channels("secrecy", ("cap", *given), limit, **given)
    return _rates(options, inputs, dc.secrecy_capacity, _summary.of_secrecy)


def run(options: Options) -> bool:
    """Whether every instance converged."""
    if options.out is not None:
        check_output(options.out, WRITERS, options.file)
    if options.plot is not None:
        _picture.check(options.plot, options.file)
    source = Source(
        options.file,
        batch_axis=options.batch_axis,
        receivers=options.receivers,
        names=dict(options.var),
        dtype=np.float32 if options.float32 else np.float64,
        max_bytes=options.max_gib * 2**30,
    )
    return {"solve": _solve, "region": _region, "secrecy": _secrecy}[options.command](
        options, source
    )
