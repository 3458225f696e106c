"""Run every section, or one with options of its own.

python -m benchmarks
python -m benchmarks targets --rows common 4x4-0dB
python -m benchmarks peers --help
"""

import subprocess
import sys
import time
from collections.abc import Sequence

from . import _command

SECTIONS = {
    "first": "speed.first_call",
    "targets": "speed.targets",
    "proofs": "speed.proofs",
    "users": "speed.users",
    "networks": "speed.networks",
    "sinr": "speed.sinr",
    "links": "speed.links",
    "search": "speed.search",
    "scale": "speed.scale",
    "threads": "speed.threads",
    "scipy": "speed.general_solver",
    "programs": "speed.programs",
    "peers": "peers",
    "convex": "peers.convex",
}


def _run(section: str, arguments: Sequence[str]) -> int:
    """In a new process, so that no section inherits another's compilations or peak memory."""
    return subprocess.call([sys.executable, "-m", f"{__package__}.{SECTIONS[section]}", *arguments])


def main(argv: Sequence[str]) -> int:
    if argv and argv[0] in SECTIONS:
        return _run(argv[0], argv[1:])
    options = _command.parser(__doc__)
    options.prog = "python -m benchmarks"
    options.add_argument("section", nargs="?", choices=SECTIONS, help="default: all")
    args = options.parse_args(argv)
    failed = False
    for section in [args.section] if args.section else SECTIONS:
        start = time.perf_counter()
        status = _run(section, ["--quick"] if args.quick else [])
        outcome = "failed after" if status else "took"
        print(f"\nThis section {outcome} {time.perf_counter() - start:.0f} s.\n", flush=True)
        failed |= status != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
