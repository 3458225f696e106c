"""Complex arrays that are stored as two real ones, such as H_re and H_im."""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

_PARTNERS = {"imaginary": "real", "imag": "real", "im": "re", "i": "r", "q": "i"}
_LONG_WORDS = "imaginary|imag|im|real|re"
_PATTERNS = (
    re.compile(rf"(?P<path>)(?P<stem>.+?)[_.]?(?P<word>{_LONG_WORDS}|phase|angle|[riq])", re.I),
    re.compile(rf"(?P<path>.*\.|)(?P<word>{_LONG_WORDS})_?(?P<stem>[^.]+)", re.I),
)


class Parts(NamedTuple):
    real: str
    imaginary: str
    is_certain: bool = True  # a lone i may stand for "interference", and a phase be in degrees


def complex_pairs(names: Iterable[str]) -> dict[str, Parts]:
    """The pairs among `names`, by the name of the whole. The real part may go by that name."""
    names = set(names)
    words: dict[str, dict[str, str]] = collections.defaultdict(dict)
    for name in sorted(names):
        for pattern in _PATTERNS:
            if match := pattern.fullmatch(name):
                words[match["path"] + match["stem"]][match["word"].lower()] = name
    pairs = {}
    for whole, found in words.items():
        if whole in names and (phase := found.get("phase") or found.get("angle")):
            pairs[whole] = Parts(whole, phase, is_certain=False)
        for word in (word for word in _PARTNERS if word in found):
            real = found.get(_PARTNERS[word])
            if len(word) > 1:
                real = real or found.get("real") or found.get("re")
            if real is not None:
                pairs[whole] = Parts(real, found[word])
                break
            if whole in names and word != "q":
                pairs[whole] = Parts(whole, found[word], is_certain=len(word) > 1)
                break
    return pairs
