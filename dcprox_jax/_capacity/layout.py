"""From channels as the caller holds them to the axes (..., carrier, user, rx, tx)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._linalg import namespace

ROLES = ("carrier", "user", "rx", "tx")
STATION = "base station"  # an axis of length one; with a space in it, no caller can type this name
LAYOUTS: dict[str, dict[str, tuple[str, ...]]] = {
    "deepmimo": dict.fromkeys(("downlink", "uplink"), ("user", "rx", "tx", "carrier")),
    "sionna": {
        "downlink": ("batch", "user", "rx", STATION, "tx", "symbol", "carrier"),
        "uplink": ("batch", STATION, "rx", "user", "tx", "symbol", "carrier"),
    },
}


class Layout(NamedTuple):
    names: tuple[str, ...]
    described: str  # for messages
    own: str  # the axis of a user's own antennas

    @classmethod
    def parse(cls, axes: str | None, link: str) -> "Layout":
        own = "rx" if link == "downlink" else "tx"
        if axes is None:
            return cls(("...", "user", "rx", "tx"), 'the default axes "... user rx tx"', own)
        if not isinstance(axes, str):
            raise ValueError(f'axes must be a string such as "batch user rx tx", got {axes!r}')
        names, described = tuple(axes.lower().replace(",", " ").split()), f'axes="{axes}"'
        if len(names) == 1 and names[0] in LAYOUTS:
            names = LAYOUTS[names[0]][link]
            described += f" ({', '.join(names)})"
        for name in (*ROLES, "..."):
            if names.count(name) > 1:
                raise ValueError(f"{described} names {name} twice")
        return cls(names, described, own)

    @property
    def has_carriers(self) -> bool:
        return "carrier" in self.names

    def fitted(self, name: str, shape: tuple[int, ...], is_one_user: bool) -> list[str]:
        """A name for each axis of an array, or of one entry in a list of users."""
        names = [word for word in self.names if not (is_one_user and word == "user")]
        misfit = f"{name} has shape {shape}, which does not fit {self.described}"
        for role in ("user", "rx", "tx")[is_one_user:]:
            if role not in names and role != self.own:
                raise ValueError(f"{misfit}: no axis is named {role}")
        if "..." in names:
            at = names.index("...")
            names[at : at + 1] = ["batch"] * (len(shape) - len(names) + 1)
        if len(names) != len(shape):
            remedy = "A list holds one entry for each user, with no user axis"
            if not is_one_user:
                example = "user tx" if self.own == "rx" else "user rx"
                remedy = f'Users with one antenna may be given as axes="{example}", one user as [h]'
            raise ValueError(f"{misfit}: it has {len(shape)} axes, not {len(names)}. {remedy}")
        for word, length in zip(names, shape, strict=True):
            if word == STATION and length != 1:
                raise ValueError(f"{misfit}: it holds {length} base stations, so pick one")
            if word in ROLES and length == 0:
                raise ValueError(f"{misfit}: its {word} axis is empty")
        return names


def arranged(array: Any, names: Sequence[str]) -> Any:
    """The batch axes in their own order, then `ROLES`. One that is not named has length one."""
    batch = [i for i, word in enumerate(names) if word not in (*ROLES, STATION)]
    rest = [names.index(word) for word in (*ROLES, STATION) if word in names]
    core = [array.shape[names.index(role)] if role in names else 1 for role in ROLES]
    return array.transpose(*batch, *rest).reshape(*(array.shape[i] for i in batch), *core)


def joined(name: str, users: Sequence[Any], free_axis: int) -> Any:
    """Arranged users as one array. Zeros make up for their differences along `free_axis`."""
    if len(users) == 1:
        return users[0]
    longest = max(user.shape[free_axis] for user in users)

    def padded(user: Any) -> Any:
        widths = np.zeros((user.ndim, 2), int)
        widths[free_axis, 1] = longest - user.shape[free_axis]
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
