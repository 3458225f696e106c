"""Turning the text of a flag into its value."""

import argparse
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from dcprox_jax import DCProx, EuclideanPDHG

_LONGEST_RANGE = 10_000
_LARGEST_DB = 300  # beyond this a power overflows single precision
_ROUNDING = 1e-9  # of a step, so that 0:0.1:0.3 reaches its end


def joined_to_negative_values(words: Sequence[str]) -> list[str]:
    """argparse would take the -10:5:30 of `--power-db -10:5:30` for another flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def number(kind: Callable[[str], float], lowest: float = -math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if math.isfinite(value := kind(text)) and value >= lowest:
                return value
        except (ValueError, OverflowError):
            pass
        wanted = "a whole number" if kind is int else "a finite number"
        bound = f" of at least {lowest:g}" if math.isfinite(lowest) else ""
        raise argparse.ArgumentTypeError(f"expected {wanted}{bound}, got {text!r}")

    return parse


def numbers(lowest: float = -math.inf) -> Callable[[str], list[float]]:
    return lambda text: [number(float, lowest)(part) for part in text.split(",")]


def numbers_and_names(text: str) -> list[float | str]:
    """Numbers of at least 0, and names of variables, whose own indices may hold commas."""
    parts = [part.strip() for part in re.split(r",(?![^([{]*[)\]}])", text)]
    return [part if re.match(r"[^\W\d]|/", part) else number(float, 0)(part) for part in parts]


def numbers_or_name(text: str) -> list[float] | str:
    first, *others = numbers_and_names(text)
    return first if isinstance(first, str) and not others else numbers(0)(text)


def interference(text: str) -> dict[str, list[float] | str]:
    """The channels' variable and the limit, by role. Either may be left to the file."""
    first, *rest = numbers_and_names(text)
    if not isinstance(first, str):
        return {"g_limit": numbers(0)(text)}
    limit = text.strip().removeprefix(first).lstrip(" ,")
    return {"g": first} | ({"g_limit": numbers_or_name(limit)} if rest else {})


def _range(text: str, parse: Callable[[str], float]) -> list[float]:
    """MATLAB's start:stop or start:step:stop, which includes its end."""
    bounds = [parse(part) for part in text.split(":")]
    if len(bounds) == 1:
        return bounds
    if len(bounds) > 3:
        raise argparse.ArgumentTypeError(f"expected start:step:stop, got {text!r}")
    start, step, stop = (bounds[0], 1, bounds[1]) if len(bounds) == 2 else bounds
    if step == 0 or (steps := (stop - start) / step + _ROUNDING) < 0:
        raise argparse.ArgumentTypeError(f"{text} is empty: the order is start:step:stop")
    if steps >= _LONGEST_RANGE:
        raise argparse.ArgumentTypeError(f"{text} is over the limit of {_LONGEST_RANGE:,} values")
    if len(bounds) == 3 and steps < 1 and start != stop:
        raise argparse.ArgumentTypeError(f"{text} has one value: the order is start:step:stop")
    return [start + k * step for k in range(int(steps) + 1)]


def _ranges(text: str, parse: Callable[[str], float]) -> list[float]:
    parts = re.split(r"\s*,\s*|\s+", re.sub(r"\s*:\s*", ":", text.strip("[] ")))
    return [value for part in parts for value in _range(part, parse)]


def powers_in_db(text: str) -> np.ndarray:
    """The linear powers."""
    levels = np.array(_ranges(text, number(float)))
    if np.abs(levels).max() > _LARGEST_DB:
        raise argparse.ArgumentTypeError(f"expected levels within ±{_LARGEST_DB} dB, got {text!r}")
    return 10 ** (levels / 10)


def ratios_in_db(text: str) -> list[float]:
    """One for each user. A range is refused, since it would look like a sweep."""
    numbers()(text)
    return powers_in_db(text).tolist()


def counts(text: str) -> int | list[int]:
    """One whole number for all users, or one for each."""
    first, *others = (int(number(int, 1)(part)) for part in text.split(","))
    return [first, *others] if others else first


def method(text: str) -> DCProx | None:
    methods = {"auto": None, "dcprox": DCProx(), "dcprox-euclidean": DCProx(inner=EuclideanPDHG())}
    if text not in methods:
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(methods)}, got {text!r}")
    return methods[text]


def users(text: str) -> list[int]:
    return [int(k) for k in _ranges(text, number(int, 0))]


def assignment(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not (role and name):
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, such as h1=G1, got {text!r}")
    return role.lower().replace("-", "_"), name
