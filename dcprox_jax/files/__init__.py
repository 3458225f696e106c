"""Problems from NumPy, MATLAB, HDF5 and JSON files, and results to NumPy, MATLAB and CSV files.

Nothing is ever unpickled, and only the variables that are needed are loaded. A file that cannot be
used raises `ValueError` with the cause. The formats are described in docs/reference/formats.md.
"""

from ._arguments.inputs import Inputs, Needs
from ._atomic import checked_output
from ._loading import load_inputs, load_problem
from ._results import load_result, save_result
from ._variables import load_variables

__all__ = [
    "Inputs",
    "Needs",
    "checked_output",
    "load_inputs",
    "load_problem",
    "load_result",
    "load_variables",
    "save_result",
]
