"""Count the loop iterations and kernels of typical solves, as a GPU would be asked to run them.

The program is the one chosen for an accelerator, compiled for the CPU and traced as it runs. A
GPU's compiler fuses differently, so its kernel count will differ. A loop whose length depends on
the data makes a test on entry and after each iteration, and on a GPU each test waits for the host.
"""

import collections
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import dcprox_jax as dc
from dcprox_jax._runtime import platform

from .. import _command
from .._instances import standard
from .._markdown import row, table

BATCH = 256


def _works(batch: int) -> dict[str, tuple[Callable[[Any], Any], Any]]:
    key, solve = jax.random.key(0), dc.solve_batch
    private = dc.synthetic.rayleigh(key, 4, 15, batch=batch)
    users = np.asarray(jax.random.normal(key, (batch, 4, 2, 8), complex))
    return {
        "private": (solve, private),
        "common": (solve, dc.synthetic.rayleigh(key, 4, 15, batch=batch, common=True)),
        "brascamp-lieb": (solve, standard("brascamp-lieb", 4, batch=batch)),
        "downlink": (lambda h: dc.downlink_capacity(h, power=30.0), users),
        "dcprox": (lambda p: dc.solve(p, dc.DCProx(), tol=1e-6), standard("private", 4)),
        "common-32": (dc.solve, standard("common", 32)),
    }


def _executions(run: Callable[[], Any]) -> collections.Counter[str]:
    """How often each operation of the compiled program ran."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return collections.Counter(event.name for event in events if "hlo_op" in dict(event.stats))


def count(function: Callable[[Any], Any], argument: Any) -> tuple[int, int]:
    """How often a loop of unknown length tested its predicate, and the kernels."""
    compiled = jax.jit(function).lower(argument).compile()
    runs, text = _executions(lambda: compiled(argument)), compiled.as_text()
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    loops = [line for line in text.splitlines() if " while(" in line]

    def iterations(loop: str) -> int:
        body = bodies[re.findall(r"body=%([\w.-]+)", loop)[0]]
        return max(runs[name] for name in re.findall(r"%(\S+) = ", body))

    unknown = [loop for loop in loops if "known_trip_count" not in loop]
    entries = sum(runs[re.findall(r"%(\S+) = ", loop)[0]] for loop in unknown)
    waits = entries + sum(map(iterations, unknown))
    control = set(re.findall(r"%(\S+) = [^\n]* (?:while|conditional|call)\(", text))
    return waits, sum(times for name, times in runs.items() if name not in control)


def main(argv: Sequence[str] | None = None) -> None:
    args = _command.parser(__doc__).parse_args(argv)
    _command.begin("Loop iterations and kernels", args.quick)
    works = _works(16 if args.quick else BATCH)
    table("Solve", "Loop tests", "Kernels")
    with (
        jax.default_device(jax.devices("cpu")[0]),
        mock.patch.object(platform, "name", return_value="gpu"),
        mock.patch.object(platform, "choose", lambda *a, cpu, accelerator: accelerator(*a)),
    ):
        for name in ["downlink"] if args.quick else works:
            row(name, *(f"{number:,}" for number in count(*works[name])))


if __name__ == "__main__":
    main()
