"""The commands in docs/using/files.md print what it shows, and its tables hold every code."""

import doctest
import re
from pathlib import Path

import dcprox_jax as dc

MANUAL = (Path(__file__).parents[2] / "docs" / "using" / "files.md").read_text(encoding="utf-8")


def test_the_examples_print_what_is_shown(dcprox):
    exec("\n".join(re.findall(r"^>>> (.*)$", MANUAL, re.M)), {})
    examples = re.findall(r"^```console\n\$ (\w+) (.*)\n([^`]*)", MANUAL, re.M)
    assert examples
    for program, arguments, shown in examples:
        if program == "head":
            printed = Path(arguments.split()[-1]).read_text().splitlines(keepends=True)[0]
        else:
            printed = "".join(dcprox(arguments)[1:])
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


def test_every_status_is_defined():
    defined = {}
    for codes, names in re.findall(r"^\| ([\d, ]+) \| (`[A-Z_`, ]+) \|", MANUAL, re.M):
        defined |= zip(re.findall(r"\w+", names), map(int, codes.split(",")), strict=True)
    assert defined == {status.name: status.value for status in dc.Status}
