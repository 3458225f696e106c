"""Reading from a file that is written on the spot. Nothing in this folder runs a solver."""

import warnings

import pytest

from dcprox_jax import files
from dcprox_jax.cli._commands import COMMANDS
from tests.files.samples import write


@pytest.fixture
def load(tmp_path):
    """The problem in a file. A warning that the test does not expect is a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield lambda kind, variables, **options: files.load_problem(
            write(tmp_path, kind, variables), **options
        )


@pytest.fixture
def read(tmp_path):
    """What a rate command takes from a file, which holds P = 10 unless it is told otherwise."""

    def inputs(command, variables, kind="v7", given=None, **options):
        variables = {name: a for name, a in ({"P": 10} | variables).items() if a is not None}
        return files.load_inputs(
            write(tmp_path, kind, variables), COMMANDS[command].needs, given, **options
        )

    return inputs
