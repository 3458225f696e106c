"""Running one command of the table: read the file, call the function, write and report."""

import math
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import dcprox_jax as dc
from dcprox_jax import files
from dcprox_jax._runtime.memory import available_memory
from dcprox_jax._runtime.platform import has_complex128

from . import _picture, _summary
from ._commands import Command
from ._parser import reading_flags, replaceable


def _read(command: Command, options: Namespace, dtype: type) -> files.Inputs:
    flags = vars(options)
    given = {role: flags[role] for role in replaceable(command.needs)}
    given |= given.pop("interference", None) or {}
    return files.load_inputs(
        options.file,
        files.Needs(options.problem) if options.problem else command.needs,
        given,
        limits=[limit.replace("-", "_") for limit in dict.fromkeys(options.limit or ())],
        sweep=options.power_db,
        names=dict(options.var),
        dtype=dtype,
        max_bytes=options.max_gib * 2**30,
        **{name: flags[name] for name in reading_flags(command.needs)},
    )


def _require_room_for_covariances(options: Namespace, inputs: files.Inputs) -> None:
    """A channel of n numbers gives n×n covariances, two at each point of a region."""
    h, count = inputs.batch.arrays["h1"], math.prod(inputs.batch.shape)
    count, n = count * (2 * options.points if "points" in options else 1), h.shape[-1]
    if (size := count * n**2 * h.itemsize) > (memory := available_memory()):
        raise MemoryError(
            f"the results, {count:,} covariances of size {n}×{n}, would take {size / 2**30:,.1f} "
            f"GiB, over the limit of {memory / 2**30:,.1f} GiB of memory that this process has: "
            "check --axes, or split the batch"
        )


def _is_real(options: Namespace, inputs: files.Inputs) -> bool:
    if signal := vars(options).get("signal"):
        return bool(signal == "real")
    if inputs.kind == "gains":  # power gains are real whatever the signals are
        return False
    return not any(np.iscomplexobj(a) for name, a in inputs.batch.arrays.items() if name != "init")


def _call(command: Command, options: Namespace, inputs: files.Inputs) -> Any:
    name, (positional, keywords) = command.function, inputs.arguments()
    keywords |= {setting: vars(options)[setting] for setting in command.settings}
    if "unit" in keywords:
        keywords["real"] = _is_real(options, inputs)
    if inputs.batch.shape:
        name = command.batch_function or name
        keywords["chunk_size"] = options.chunk_size
        keywords["progress"] = not options.quiet and sys.stderr.isatty()
    return getattr(dc, name)(*positional, **keywords)


def _failures(command: Command, options: Namespace, inputs: files.Inputs, status: Any) -> list[str]:
    """What failed, and why the first invalid instance is so. If all are, the input is bad."""
    failures = list(_summary.failures(status))
    invalid = np.asarray(status) == dc.Status.INVALID_INPUT
    if invalid.any():
        try:  # a batch only marks an invalid instance; solved alone, it raises with the cause
            _call(command, options, inputs.instance(int(np.argmax(invalid))))
        except ValueError as error:
            if invalid.all():
                raise ValueError(f"no instance is valid; in the first, {error}") from None
            failures.append(f"in instance {_summary.position(np.argwhere(invalid)[0])}, {error}")
    return failures


def _costly_bound(result: Any) -> np.ndarray | None:
    try:
        return np.asarray(result.upper_bound)
    except MemoryError as error:  # the rest of the result is still worth having
        warnings.warn(f"there is no upper bound, since {error}", dc.InputWarning, stacklevel=1)
        return None


def _varying_power(options: Namespace, inputs: files.Inputs) -> np.ndarray | None:
    """The total powers to save with the result, if they are swept or differ by instance."""
    if options.power_db is not None:
        return options.power_db
    power = inputs.batch.arrays.get("power", np.zeros(()))
    return np.broadcast_to(power, inputs.batch.shape) if power.size > 1 else None


def run(command: Command, options: Namespace) -> bool:
    """Returns whether every instance converged."""
    show = (lambda rows: None) if options.quiet else _summary.show
    if options.out is not None:
        files.checked_output(options.out, options.file)
    picture = None if options.plot is None else _picture.checked_output(command, options)

    inputs = _read(command, options, np.float32 if options.float32 else np.float64)
    if inputs.kind in ("pair", "wiretap"):
        _require_room_for_covariances(options, inputs)
    # Asking for the platform starts JAX, which takes memory, so a bad file is refused first.
    if not options.float32 and not has_complex128():
        inputs = _read(command, options, np.float32)
    show(_summary.of_inputs(command.title, inputs, is_inferred=options.problem is None))
    for message in inputs.warnings:
        warnings.warn(message, dc.InputWarning, stacklevel=1)

    result = _call(command, options, inputs)
    failures = _failures(command, options, inputs, result.status)
    bound = _costly_bound(result) if command.has_costly_bound and not options.no_bound else None

    if options.out is not None:
        power = _varying_power(options, inputs)
        files.save_result(options.out, result, source=options.file, power=power, upper_bound=bound)
    if picture is not None:
        _picture.draw(picture, command, options, result, bound)
    is_real = _is_real(options, inputs)
    show(command.summary(_summary.Report(result, inputs.users, is_real, bound, options.utility)))
    if options.power_db is not None:
        show(_summary.of_sweep(command.value(result), options.power_db))
    show(("wrote", path) for path in (options.out, options.plot) if path is not None)
    for failure in failures:
        print(f"dcprox: {failure}", file=sys.stderr)
    return bool(np.all(result.converged))
