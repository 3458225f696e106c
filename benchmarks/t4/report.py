"""What a program compiled for a GPU needs, and what in it is serial. It reads XLA's text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

MOST_GIB = 6
# Our own fixed loops run over a matrix's rows, a number's bits or a batch's tiles, and the longest
# is the 200 alternating projections of `minimize`. A loop over a chunk's instances is longer.
MOST_TRIPS = 200
_MOST_IN_TURN = 128  # matrices in one call of a routine that is not batched

# jaxlib's calls of cuSOLVER that take a batch one matrix at a time: for each, the largest side up
# to which it has a batched routine (jaxlib/gpu/solver_kernels_ffi.cc).
_BATCHED_UP_TO = {"orgqr": 0, "gesvd": 0, "gesvdj": 32, "syevd": 32}


class Report(NamedTuple):
    gib: float  # arguments, results and scratch
    kernels: int  # in the text, however often each runs
    longest_loop: int  # the most trips of a loop of fixed length
    host_tests: int  # loops of unknown length, and branches: each waits for the host to test a flag
    serial: list[str]  # work that takes rows or matrices one at a time, or calls the host

    @classmethod
    def read(cls, program: str, buffers: str) -> Self:
        """From the optimised HLO and the report of its memory."""
        loops = _instructions(program, "while")
        trips = [int(n) for n in re.findall(r'"known_trip_count":\{"n":"(\d+)"', "\n".join(loops))]
        return cls(
            gib=int(re.findall(r"Total bytes used: (\d+)", buffers)[0]) / 2**30,
            kernels=len(_instructions(program, "fusion|custom-call|sort")),
            longest_loop=max(trips, default=0),
            host_tests=len(loops) - len(trips) + len(_instructions(program, "conditional")),
            serial=sorted({*_expanded(loops), *_unbatched(program), *_host_calls(program)}),
        )

    @property
    def faults(self) -> list[str]:
        faults = list(self.serial)
        if self.longest_loop > MOST_TRIPS:
            faults.append(f"a fixed loop of over {MOST_TRIPS} trips")
        if self.gib > MOST_GIB:
            faults.append(f"over {MOST_GIB} GiB")
        return faults


def _instructions(program: str, opcodes: str) -> list[str]:
    pattern = re.compile(rf" (?:{opcodes})\(")
    return [line for line in program.splitlines() if pattern.search(line)]


def _expanded(loops: list[str]) -> Iterator[str]:
    """Loops that XLA has made of one operation, whose name they keep."""
    for loop in loops:
        for name in re.findall(r'op_name="[^"]*?/((?:scatter|gather)[\w-]*)"', loop):
            yield f"a serial {name}"


def _unbatched(program: str) -> Iterator[str]:
    for call in _instructions(program, "custom-call"):
        for routine in re.findall(r'custom_call_target="cusolver_(\w+)_ffi"', call):
            # The first result is a stack of matrices of the operand's shape.
            *batch, rows, columns = map(int, re.findall(r"\[([\d,]+)\]", call)[0].split(","))
            is_batched = max(rows, columns) <= _BATCHED_UP_TO.get(routine, math.inf)
            if not is_batched and math.prod(batch) > _MOST_IN_TURN:
                yield f"{routine} of {math.prod(batch):,} {rows}×{columns} matrices in turn"


def _host_calls(program: str) -> Iterator[str]:
    is_callback = re.search(r'custom_call_target="\w*callback', program)
    if is_callback or _instructions(program, "infeed|outfeed|send|recv"):
        yield "a call of the host"
