"""Deciding from a file's variables which problem, which receivers and which limits are meant."""

from collections.abc import Sequence

from .._formats.entry import NUMBERS, is_vector
from .._limits import ReadError
from .._wording import flag, listing
from . import noise
from .catalogue import Catalogue
from .inputs import Needs

CHANNELS, COVARIANCES = ("h1", "h2"), ("sigma1", "sigma2")
WIRETAP, ALL_USERS = ("h_bob", "h_eve"), ("h",)
RECEIVERS = {"channels": CHANNELS, "covariances": COVARIANCES}

_OTHER_ROLES = ("cap", "power", "antenna_power", "lam", "alpha", "beta", "rho")
_OF_STATIONS = ("station_power", "serving")
_NAME_STATIONS = "--stations: the word in --axes that holds them, or the antennas of each"
_NAME_THEM = "--var h1=NAME --var h2=NAME"


def _sigmas_are_numbers(file: Catalogue) -> bool:
    names = [name for role in COVARIANCES for name in file.candidates(role)]
    numeric = [name for scope in file.scopes() for name in scope]
    return noise.are_variances(file, [name for name in names if name in numeric])


def _may_be_a_channel(file: Catalogue, name: str) -> bool:
    try:
        a = file.peek(name)
    except ReadError:
        return False
    return a.size > 1 and (a.dtype.kind in "cO" or not is_vector(a))


def _check_scalar_covariances(file: Catalogue) -> None:
    """Numbers called sigma1 and sigma2 are a 1×1 problem, or the noise of channels in the file."""
    sigmas = [name for role in COVARIANCES for name in file.candidates(role)]
    known = {*sigmas, *(name for role in _OTHER_ROLES for name in file.candidates(role))}
    holds = file.variables.holds
    others = [name for name in holds if holds[name] == NUMBERS and name not in known]
    remedy = (
        f"name the channels with {_NAME_THEM} and their noise with --noise {','.join(sigmas)}, or "
        "give --receivers covariances for the 1×1 problem"
    )
    if arrays := [name for name in others if _may_be_a_channel(file, name)]:
        raise file.error(
            f"{' and '.join(sigmas)} are numbers, and there are no H1 and H2, but there is "
            f"{listing(arrays)}: {remedy}"
        )
    if others:
        file.warnings.append(
            f"{' and '.join(sigmas)} make a 1×1 problem that leaves out {listing(others)}; {remedy}"
        )


def receivers(file: Catalogue, choice: str | None) -> tuple[str, ...]:
    """The roles of the two receivers, or the one role that holds all the users."""
    if file.is_explicit("h"):
        return ALL_USERS
    if choice == "covariances":
        return COVARIANCES
    if choice == "channels":
        is_apart = any(map(file.has, CHANNELS)) or not file.has_anywhere("h")
        return CHANNELS if is_apart else ALL_USERS
    explicit = [pair for pair in RECEIVERS.values() if any(map(file.is_explicit, pair))]
    whole = [pair for pair in RECEIVERS.values() if all(map(file.has, pair))]
    if len(explicit) == 1:
        return explicit[0]
    if explicit or (len(whole) > 1 and not _sigmas_are_numbers(file)):
        raise file.error(
            "it holds both channels (H1, H2) and noise covariances (Sigma1, Sigma2): "
            "choose with --receivers channels or --receivers covariances"
        )
    if whole == [COVARIANCES]:
        if not _sigmas_are_numbers(file):
            return COVARIANCES
        if not any(_may_be_a_channel(file, name) for name in file.candidates("h")):
            _check_scalar_covariances(file)
            return COVARIANCES
    if CHANNELS in whole:
        return CHANNELS
    if file.has_anywhere("h"):
        return ALL_USERS
    if any(map(file.has, CHANNELS)):
        return CHANNELS
    if any(map(file.has, COVARIANCES)) and not _sigmas_are_numbers(file):
        return COVARIANCES
    raise file.error(
        "no channels (H, or H1 and H2) or noise covariances (Sigma1, Sigma2); it holds "
        f"{listing(file.variables.names)}: name them with --var h=NAME, or {_NAME_THEM}"
    )


def wiretap(file: Catalogue, choice: str | None) -> tuple[str, ...]:
    """Bob and Eve by name if the file has them so, else as receivers 1 and 2."""
    numbered = (*CHANNELS, *COVARIANCES, *ALL_USERS)
    if choice or any(map(file.is_explicit, numbered)):
        return receivers(file, choice)
    if any(map(file.has, WIRETAP)) or not any(map(file.has, (*CHANNELS, "sigma1", "h"))):
        return WIRETAP
    return receivers(file, choice)


def many_users(file: Catalogue) -> tuple[str, ...]:
    """The one role that holds all the users, or none if they are H1, H2 and so on."""
    numbered = [f"h{k}" for k in file.user_numbers()]
    if file.is_explicit("h") or not numbered:
        return ALL_USERS
    if file.has("h") and not any(map(file.is_explicit, numbered)):
        whole, first = file.candidates("h")[0], file.candidates(numbered[0])[0]
        raise file.error(
            f"both {whole} and the numbered channels could be the users: choose with "
            f"--var h={whole} or --var {numbered[0]}={first}"
        )
    return ()


def problem_kind(file: Catalogue) -> str:
    has_receivers = any(all(map(file.has, pair)) for pair in RECEIVERS.values())
    if file.has("maps") and has_receivers and file.has("rho"):
        raise file.error(
            "it holds both a broadcast and a Brascamp–Lieb problem: choose with --problem"
        )
    has_part = any(map(file.has, (*CHANNELS, *COVARIANCES, *ALL_USERS)))
    if file.has("maps") and not has_receivers and (file.has("rho") or not has_part):
        return "brascamp-lieb"
    if (has_receivers or file.has("h")) and file.has("alpha") != file.has("beta"):
        present, absent = ("alpha", "beta") if file.has("alpha") else ("beta", "alpha")
        raise file.error(
            f"there is {present} but no {absent}: give --{absent} for the common-message problem, "
            f"or --problem private to ignore {present}"
        )
    return "common" if file.has("alpha") else "private"


def _limits(file: Catalogue, needs: Needs) -> list[str]:
    """The limits that flags give, or else those in the file. Limits on power hold together."""
    every = (*needs.limits, *needs.fallback_limits)
    searches = (
        filter(file.is_explicit, every),
        filter(file.has, needs.limits),
        filter(file.has_anywhere, needs.limits),
        filter(file.has_anywhere, needs.fallback_limits),
    )
    present = next(filter(None, map(list, searches)), [])
    if "cap" in present and len(present) > 1:
        options = " or ".join(f"--limit {flag(limit)[2:]}" for limit in present)
        raise file.error(f"there are {' and '.join(present)}: choose with {options}")
    for limit in (limit for limit in every if limit not in (*present, "cap", "power")):
        for name in file.candidates(limit):
            file.warnings.append(f"{name} is not used; to keep it, add --var {limit}={name}")
    return present


def without_stations(file: Catalogue, needs: Needs, limits: Sequence[str]) -> Needs:
    """The needs where no stations are named, so that what a file says of stations goes unused."""
    kept = needs._replace(
        limits=tuple(role for role in needs.limits if role not in _OF_STATIONS),
        optional=tuple(role for role in needs.optional if role not in _OF_STATIONS),
    )
    has_other_limit = needs.targets or any(map(file.has_anywhere, (*kept.limits, "g_limit")))
    for role in (role for role in _OF_STATIONS if role in (*needs.limits, *needs.optional)):
        is_only_limit = role in needs.limits and file.has_anywhere(role) and not has_other_limit
        if file.is_explicit(role) or role in limits or is_only_limit:
            raise file.error(f"{role} needs {_NAME_STATIONS}")
        for name in file.candidates(role):
            file.warnings.append(f"{name} is not used without {_NAME_STATIONS}")
    return kept


def _target(file: Catalogue, targets: Sequence[str]) -> str:
    searches = (list(filter(test, targets)) for test in (file.is_explicit, file.has_anywhere))
    present = next(filter(None, searches), [])
    if len(present) != 1:
        held = f"both {' and '.join(present)}" if present else f"no {' or '.join(targets)}"
        raise file.error(
            f"there is {held}: give the users' targets with one of "
            f"{' and '.join(map(flag, targets))}, as numbers or as a variable"
        )
    return present[0]


def rate_arguments(file: Catalogue, needs: Needs, limits: Sequence[str]) -> list[str]:
    """The roles, other than channels and noise, that a rate command reads."""
    roles = list(limits) or _limits(file, needs)
    is_asked_for = file.is_explicit("g") or file.is_explicit("g_limit")
    if "interference" in needs.optional and (is_asked_for or (file.has("g_limit") and not limits)):
        if not file.has_anywhere("g_limit"):
            raise file.missing("g_limit", "give the limit too, as in --interference G,0.1")
        roles += ["g", "g_limit"]
    elif not limits and (left_out := file.candidates("g_limit")):
        file.warnings.append(f"{left_out[0]} is not used: this command has no interference limits")
    if needs.targets:
        roles.append(_target(file, needs.targets))
    if not roles and needs.kind == "gains":
        raise file.missing(
            "user_power", "give --user-power for each link, or --power for the total"
        )
    if not roles:
        raise file.error(
            f"no power P{' or cap C' * ('cap' in needs.limits)} (it holds "
            f"{listing(file.variables.names)}): give --power or --power-db for a limit on total "
            "power, or name the variable with --var power=NAME"
        )
    plain = [role for role in needs.optional if role not in ("interference", "init")]
    return roles + list(filter(file.has, plain))
