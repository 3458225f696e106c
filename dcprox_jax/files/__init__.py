"""Problems from NumPy, MATLAB, HDF5 and JSON files, and results to NumPy, MATLAB and CSV files.

Nothing is ever unpickled, and only the variables that are needed are loaded. A file that cannot be
used raises `ValueError` with the cause. The formats are described in docs/formats.md.
"""

from ._problems import load_problem
from ._results import load_result, save_result
from ._variables import load_variables

__all__ = ["load_problem", "load_result", "load_variables", "save_result"]
