"""The work that each process is given."""

from typing import NamedTuple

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


def reports(task: Task) -> dict[str, Report]:
    """The gradient follows its solver in one process, where it reuses the solver's trace."""
    case = CASES[task.name]
    programs = {"solve": case.solve} | (
        {"gradient": case.gradient} if case.is_differentiable else {}
    )
    return {
        kind: compile_for_t4(function, *case.arguments(task.dtype), machine_code=task.machine_code)
        for kind, function in programs.items()
    }


def check_control(fault: str) -> None:
    case = CONTROLS[fault]
    report = compile_for_t4(case.solve, *case.arguments("complex128"), machine_code=False)
    if not any(fault in found for found in report.faults):
        raise RuntimeError(f"a program made to have the fault {fault!r} gave {report}")
