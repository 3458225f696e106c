"""The language of `axes`, in Python and on the command line, and the standard order of axes.

`axes` names the axes of a channel array in order, as in "batch user rx tx". The words in `ROLES`
have a meaning. Any other word is a batch axis, and "..." is any number of batch axes. The solvers
take the standard order (batch..., carrier, user, rx, tx), where each H is rx × tx in y = Hx + z.
"""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcprox_jax._linalg import namespace

Names = tuple[str, ...]

ROLES = ("carrier", "user", "rx", "tx")
PARTS = "reim"  # the real and the imaginary part
STATION = "base station"  # with a space in it, no caller can type this name

# Sionna names the two ends by the direction of the link. DeepMIMO's array is (user, user's antenna,
# station's antenna, carrier) in both directions, so in the uplink its second axis transmits.
_SIMULATORS: dict[str, dict[str, Names]] = {
    "deepmimo": {
        "downlink": ("user", "rx", "tx", "carrier"),
        "uplink": ("user", "tx", "rx", "carrier"),
    },
    "sionna": {
        "downlink": ("batch", "user", "rx", STATION, "tx", "symbol", "carrier"),
        "uplink": ("batch", STATION, "rx", "user", "tx", "symbol", "carrier"),
    },
}
_WORDS_FOR_PARTS = ("re_im", "real_imag", "realimag", "ri", "iq", "part", "parts", "complex")
# Words that people write for a role, with no underscores, no plural and no leading "n" or "num".
_SYNONYMS = {
    word: role
    for role, words in {
        "user": "user ue usr receiver terminal",
        "carrier": "carrier subcarrier frequency freq sc tone subband fftsize",
        "rx": "rx nr rxant rxantenna receive",
        "tx": "tx nt txant txantenna transmit",
        PARTS: PARTS,
    }.items()
    for word in words.split()
}
_LEAST_SIMILARITY = 0.8  # difflib's ratio: about one wrong letter in five
# Numbers of DeepMIMO "users" above which they are probably, and surely, a grid of positions.
_MANY_POSITIONS, _TOO_MANY_POSITIONS = 64, 10_000


class Axes(NamedTuple):
    """A parsed value of `axes`."""

    names: Names
    quoted: str  # as the user wrote it, such as 'axes="user tx"', for messages
    simulator: str | None = None  # "sionna" or "deepmimo", if it supplied the names


def parse(text: str, link: str, prefix: str = "axes=") -> Axes:
    """`link` is "downlink" or "uplink". `prefix` is how messages name the keyword or the flag."""
    if not isinstance(text, str):
        raise ValueError(f'axes must be a string such as "batch user rx tx", got {text!r}')
    words = text.lower().replace(",", " ").replace("…", "...").split()
    names = [PARTS if word in _WORDS_FOR_PARTS else word for word in words]
    quoted, simulator = f'{prefix}"{text}"', None
    if not {"user", "rx", "tx"} & set(names):
        simulator = next((word for word in names if word in _SIMULATORS), None)
    if simulator is not None:
        at = names.index(simulator)
        names[at : at + 1] = _SIMULATORS[simulator][link]
        quoted += f" ({', '.join(names)})"
    for name in (*ROLES, PARTS, "..."):
        if names.count(name) > 1:
            raise ValueError(f"{quoted} names {name} twice")
    return Axes(tuple(names), quoted, simulator)


def _role_meant(word: str) -> str | None:
    plain = word.replace("_", "").replace("-", "").removesuffix("s")
    for stem in (plain, re.sub(r"^n(um)?", "", plain)):
        # Short words resemble each other by chance, as "snr" does "nr", so they must match exactly.
        least = _LEAST_SIMILARITY if len(stem) > 3 else 1
        if close := difflib.get_close_matches(stem, _SYNONYMS, 1, least):
            return _SYNONYMS[close[0]]
    return None


def misspellings(axes: Axes) -> list[str]:
    """A warning for each word that makes a batch axis, but was probably meant as a role."""
    meant = {word: _role_meant(word) for word in axes.names if word not in (*ROLES, PARTS)}
    return [
        f'{axes.quoted} takes "{word}" for a batch axis of independent instances, each with the '
        f'whole power; did you mean "{role}"?'
        for word, role in meant.items()
        # Beside "carrier", "freq" may be a batch of bands. But antennas are never a batch.
        if role is not None and (role not in axes.names or "ant" in word)
    ]


def grid_of_positions(axes: Axes, users: int, remedy: str) -> list[str]:
    """A warning, or for a huge number an error, if DeepMIMO's users are too many to be served.

    `remedy` says how to pass other axes, and has {} in their place.
    """
    if axes.simulator != "deepmimo" or users <= _MANY_POSITIONS:
        return []
    names = " ".join(axes.names)
    message = (
        f"DeepMIMO's {users:,} users are probably positions on a grid, not simultaneous users: "
        f"{remedy.format(names.replace('user', 'position'))} solves each position alone. To serve "
        f'them all at once, name the axes "{names}"'
    )
    if users > _TOO_MANY_POSITIONS:
        raise ValueError(message)
    return [message]


def without(names: Names, name: str) -> Names:
    return tuple(other for other in names if other != name)


def expanded(names: Names, ndim: int) -> Names:
    """The names for an array of `ndim` axes. The caller checks that there are `ndim` of them."""
    if "..." in names:
        at = names.index("...")
        return names[:at] + ("batch",) * (ndim - len(names) + 1) + names[at + 1 :]
    if STATION in names and len(names) == ndim + 1:  # Sionna RT's cfr() has no batch axis
        return without(names, "batch")
    return names


def standard_shape(shape: Sequence[int], names: Names, roles: Names = ROLES) -> tuple[int, ...]:
    """(batch..., *roles). A role that is not named has length one, and tx counts all stations."""
    batch = [n for n, word in zip(shape, names, strict=True) if word not in (*roles, STATION)]
    lengths = dict(zip(names, shape, strict=True))
    lengths["tx"] = lengths.get("tx", 1) * lengths.get(STATION, 1)
    return *batch, *(lengths.get(role, 1) for role in roles)


def in_standard_order(array: Any, names: Names, roles: Names = ROLES) -> Any:
    """The array in its `standard_shape`, with the stations' antennas one after another."""
    words = [word for role in roles for word in ((STATION, role) if role == "tx" else (role,))]
    last = [names.index(word) for word in words if word in names]
    batch = [i for i in range(array.ndim) if i not in last]
    return array.transpose(*batch, *last).reshape(standard_shape(array.shape, names, roles))


def stack_users(name: str, users: Sequence[Any], padded_axis: int) -> Any:
    """One array from those of single users, each (batch..., carrier, 1, rows, columns).

    Users may differ in length along `padded_axis`, where the shorter ones get zeros.
    """
    if len(users) == 1:
        return users[0]
    longest = max(user.shape[padded_axis] for user in users)

    def padded(user: Any) -> Any:
        widths = np.zeros((user.ndim, 2), int)
        widths[padded_axis, 1] = longest - user.shape[padded_axis]
        return namespace(user).pad(user, widths) if widths.any() else user

    full = list(map(padded, users))
    for k, user in enumerate(full):
        if user.shape != full[0].shape:
            first, other = (a.shape[:-3] + a.shape[-2:] for a in (users[0], users[k]))
            raise ValueError(
                f"{name}[0] and {name}[{k}] may differ only in the user's own antennas or streams, "
                f"but with a carrier axis before each matrix they have shapes {first} and {other}"
            )
    on_device = next((user for user in full if namespace(user) is not np), full[0])
    return namespace(on_device).concatenate(full, axis=-3)
