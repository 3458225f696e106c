"""Warnings about input that can be used, but is probably a mistake."""

import inspect
import warnings


class InputWarning(UserWarning):
    """The call was carried out, but its input was probably meant otherwise.

    `warnings.simplefilter("error", dcprox_jax.InputWarning)` makes each such call raise.
    """


# Frames of these modules lie between the user's call and `warn`.
_LIBRARY = ("dcprox_jax.", "contextlib")


def warn(message: str) -> None:
    """Issue an `InputWarning` that points to the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARY):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
