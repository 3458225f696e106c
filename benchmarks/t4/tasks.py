"""The work that each process is given."""

import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .cases import CASES, Case
from .compiler import compile_for_t4
from .report import Report

# Each has one fault. If it goes unseen, the compiler's text has changed and a pass means nothing.
CONTROLS = {
    "a serial scatter": Case((16, 2), lambda h, w: h.at[w[:, 0].astype(int)].set(2 * h)),
    "a fixed loop": Case((4096, 2), lambda h, w: jax.lax.map(jnp.sin, h)),
    "orgqr": Case((4096, 4, 4), lambda h, w: jnp.linalg.qr(h)),
    "GiB": Case((2**15, 2), lambda h, w: h @ h.T),
}


class Task(NamedTuple):
    name: str
    dtype: str
    machine_code: bool


def _report(function: Callable[..., Any], task: Task) -> Report | None:
    """None if it does not compile. That must not hide the faults of the other programs."""
    arguments = CASES[task.name].arguments(task.dtype)
    try:
        return compile_for_t4(function, *arguments, machine_code=task.machine_code)
    except Exception:
        traceback.print_exc()
        return None


def reports(task: Task) -> dict[str, Report | None]:
    """The gradient follows its solver in one process, where it reuses the solver's trace."""
    case = CASES[task.name]
    programs = {"solve": case.solve} | (
        {"gradient": case.gradient} if case.is_differentiable else {}
    )
    return {kind: _report(function, task) for kind, function in programs.items()}


def check_control(fault: str) -> None:
    case = CONTROLS[fault]
    report = compile_for_t4(case.solve, *case.arguments("complex128"), machine_code=False)
    if not any(fault in found for found in report.faults):
        raise RuntimeError(f"a program made to have the fault {fault!r} gave {report}")
