"""What a variable's name says about noise."""

import enum
import re
from typing import NamedTuple

from .catalogue import last_field

_SIGMA = r"(?:noise_?)?(?:sigma|sig|σ)(?:_?(?:noise|[nwzv]))?"
_SQUARED = r"(?:2|²|sq|sqr|squared?)"
_VARIANCE = r"(?:var|variance|power|pow|pwr|cov|covariance)"
_RECEIVER = r"(?:(?:rx|user|ue|u)_?)?(?P<receiver>\d+|bob|eve|b|e)"
_NOT_LINEAR = r"(?:db[mw]?|dbm_?hz|std|sd|dev|rms|amp|amplitude|floor|level|psd|density)"

_PLAIN = (
    rf"(?:{_SIGMA}_?{_SQUARED}(?:_?(?:noise|[nwzv]))?|(?:noise_?)?n_?0|no"
    rf"|noise(?:_?{_VARIANCE})?|n_?var"
    rf"|(?:p|{_VARIANCE})_?noise|var_?n)"
)
_VARIANCES = [
    re.compile(pattern)
    for pattern in (
        _PLAIN,
        # Two digits in a row, as in Sigma21, may as well be the index of a block.
        rf"{_PLAIN}(?:_|(?<![2²])|(?!\d)){_RECEIVER}",
        rf"{_SIGMA}_?{_RECEIVER}(?:_|(?<!\d)|(?!\d)){_SQUARED}",
        rf"noise_?{_RECEIVER}_?{_VARIANCE}",
        rf"{_RECEIVER}_{_PLAIN}",
    )
]
_AMBIGUOUS = re.compile(
    rf"{_SIGMA}(?:_?{_RECEIVER})?|p_?n|std_?noise|(?:{_PLAIN}|{_SIGMA}|p_?n)(?:_?\w+)?_?{_NOT_LINEAR}"
    r"(?:_?(?:\d+|bob|eve|b|e))?"
)
_RELATED = re.compile(r"noise|^sigma|^n_?0")
_WIRETAP_NUMBERS = {"b": 1, "bob": 1, "e": 2, "eve": 2}


class Meaning(enum.Enum):
    VARIANCE = enum.auto()
    AMBIGUOUS = enum.auto()  # noise, but perhaps a standard deviation or in dB
    RELATED = enum.auto()  # such as noise_figure


class NoiseName(NamedTuple):
    meaning: Meaning
    receiver: int | None = None


def classify(name: str) -> NoiseName | None:
    text = last_field(name).casefold()
    for pattern in _VARIANCES:
        if match := pattern.fullmatch(text):
            if (receiver := match.groupdict().get("receiver")) is None:
                return NoiseName(Meaning.VARIANCE)
            return NoiseName(Meaning.VARIANCE, _WIRETAP_NUMBERS.get(receiver) or int(receiver))
    if _AMBIGUOUS.fullmatch(text):
        return NoiseName(Meaning.AMBIGUOUS)
    return NoiseName(Meaning.RELATED) if _RELATED.search(text) else None
