"""Reading a problem from a file that is written on the spot."""

import pytest

from dcprox_jax import files
from tests.files.samples import write


@pytest.fixture
def load(tmp_path):
    return lambda kind, variables, **options: files.load_problem(
        write(tmp_path, kind, variables), **options
    )
