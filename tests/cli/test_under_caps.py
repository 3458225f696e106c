"""Small files that would take all the memory or time there is, tried in a process with little."""

import subprocess
import sys

import numpy as np
import pytest

# The caps start after the imports, which take the same whatever the file holds.
CAPPED = """
import resource, sys
from dcprox_jax.cli import main

mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
resource.setrlimit(resource.RLIMIT_AS, (mapped + 200 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (seconds + 4,) * 2)
print(*(main(["region", name, "--power", "1", "--no-cache"]) for name in sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_gets_a_quick_line_that_names_the_limit(tmp_path):
    (tmp_path / "deep.json").write_text(f'{{"H1": {"[" * 40}1{"]" * 40}, "H2": 1}}')
    (tmp_path / "lists.json").write_text(f'{{"H1": [{"[1]," * 3_500_000}[1]], "H2": 1}}')
    np.savez("broadcast.npz", H1=np.ones((20_000, 1, 1, 1), "f4"), H2=np.ones((20_000, 1, 1), "f4"))
    np.savez_compressed("zeros.npz", H1=np.zeros((5000, 5000), "u1"), H2=1)
    np.savez("wide.npz", H1=np.ones((1, 20_000), "f4"), H2=np.ones((1, 20_000), "f4"))
    causes = {
        "deep.json": "deeper than the limit of 16",
        "lists.json": "3,500,003 lists and objects",
        "broadcast.npz": "400,000,000 instances",
        "zeros.npz": "allow this process more memory",
        "wide.npz": "128 covariances of size 20000×20000",
    }
    done = subprocess.run([sys.executable, "-c", CAPPED, *causes], capture_output=True, text=True)
    assert done.stdout.split() == ["2"] * len(causes), done.stderr
    for line, cause in zip(done.stderr.splitlines(), causes.values(), strict=True):
        assert cause in line
        assert "the limit of" in line
