"""From a file's variables to the arguments of a problem, a capacity region or a secrecy rate."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from .. import BrascampLieb, CommonBroadcast, PrivateBroadcast
from . import _blocks
from ._entry import MAX_BYTES
from ._layout import Axes, Batch, Misfit, Slot, arrange
from ._names import Catalogue, flag
from ._variables import PathLike, listing, open_variables

PROBLEMS = ("private", "common", "brascamp-lieb")
RECEIVERS = {"channels": ("h1", "h2"), "covariances": ("sigma1", "sigma2")}
BATCH_AXES = ("first", "last")

_WEIGHTS = {
    "private": ("lam",),
    "common": ("alpha", "beta", "lam"),
    "brascamp-lieb": ("alpha", "beta", "rho"),
}
_N = "the number of transmit antennas (a channel is receive × transmit)"
_AXES: dict[str, Axes] = {
    **{role: (f"the rows of {role}", _N) for role in ("h1", "h2", "h_bob", "h_eve")},
    **dict.fromkeys(("sigma1", "sigma2", "cap"), (_N, _N)),
    "antenna_power": (_N,),
}
_SINGLE_ROUNDING = 64 * float(np.finfo(np.float32).eps)

Problem = PrivateBroadcast | CommonBroadcast | BrascampLieb


@dataclasses.dataclass(frozen=True)
class Inputs:
    """Arguments in NumPy's layout, and an account of where they came from."""

    kind: str
    batch: Batch
    used: list[str]
    unused: list[str]

    def instance(self, number: int) -> "Inputs":
        return dataclasses.replace(self, batch=self.batch.take(number))

    def problem(self) -> Problem:
        arrays = dict(self.batch.arrays)
        if self.kind == "brascamp-lieb":
            return BrascampLieb(**_blocks.arguments(arrays))
        if (power := arrays.pop("power", None)) is not None:
            n = self.batch.matrix_shapes()[0][1]
            arrays["cap"] = power[..., None, None] * np.eye(n, dtype=power.dtype) / n
        family: Any = CommonBroadcast if self.kind == "common" else PrivateBroadcast
        return (family.from_channels if "h1" in arrays else family)(**arrays)


def _require_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def _adjoint(a: np.ndarray) -> np.ndarray:
    return np.conj(np.swapaxes(a, -1, -2))


def _spectra(a: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors. The values are NaN unless a matrix is finite and Hermitian."""
    finite = np.isfinite(a).all(axis=(-2, -1), keepdims=True)
    a = np.where(finite, a, 0)
    asymmetry, size = (np.abs(m).max(axis=(-2, -1)) for m in (a - _adjoint(a), a))
    values, vectors = np.linalg.eigh((a + _adjoint(a)) / 2)
    sound = finite[..., 0, 0] & (asymmetry <= tolerance * size)
    return np.where(sound[..., None], values, np.nan), vectors


def _without_single_rounding(a: np.ndarray) -> np.ndarray:
    """Asymmetry and negativity that are rounding in single precision look like errors in double."""
    values, vectors = _spectra(a, _SINGLE_ROUNDING)
    negative = (vectors * np.minimum(values, 0)[..., None, :]) @ _adjoint(vectors)
    is_rounding = values[..., 0] >= -_SINGLE_ROUNDING * values[..., -1]
    return np.where(is_rounding[..., None, None], (a + _adjoint(a)) / 2 - negative, a)


def _cast(name: str, a: np.ndarray, real: np.dtype) -> np.ndarray:
    cast = np.asarray(a, np.result_type(real, 1j) if np.iscomplexobj(a) else real)
    widened = a.dtype.kind in "fc" and np.finfo(a.dtype).bits == 32 < np.finfo(real).bits
    return _without_single_rounding(cast) if widened and name.startswith(("cap", "sig")) else cast


@dataclasses.dataclass(frozen=True)
class Source:
    """A file and how to read it. The fields are described in `load_problem`."""

    path: PathLike
    batch_axis: str | None = None
    receivers: str | None = None
    names: Mapping[str, str] | None = None
    dtype: Any = np.float64
    max_bytes: float = MAX_BYTES

    def __post_init__(self) -> None:
        _require_choice("batch_axis", self.batch_axis, BATCH_AXES)
        _require_choice("receivers", self.receivers, RECEIVERS)
        _require_choice("dtype", np.dtype(self.dtype).name, ("float64", "float32"))

    @contextlib.contextmanager
    def _open(self, given: Mapping[str, Any]) -> Iterator[Catalogue]:
        with open_variables(self.path, self.max_bytes) as variables:
            yield Catalogue(variables, self.names or {}, given)

    def _collect(self, file: Catalogue, kind: str, roles: Collection[str]) -> Inputs:
        for role in (*file.given, *file.names):
            if role not in roles:
                option = flag(role) if role in file.given else f"--var {role}"
                raise file.complaint(f"{option} does not apply: this takes {', '.join(roles)}")
        found = {role: file.take(role) for role in roles}

        def slots(last: bool) -> dict[str, Slot]:
            if "maps" in found:
                return _blocks.slots(found, last)
            return {role: Slot(item, _AXES.get(role, ())) for role, item in found.items()}

        try:
            batch = arrange(slots, self.batch_axis, file.variables.is_matlab)
        except Misfit as misfit:
            raise file.complaint(str(misfit)) from None
        arrays = {name: _cast(name, a, np.dtype(self.dtype)) for name, a in batch.arrays.items()}
        unused = [name for name in file.variables.holds if name not in file.used]
        used = [f"{role}={item.label}" for role, item in found.items()]
        return Inputs(kind, batch._replace(arrays=arrays), used, unused)

    def _receivers(self, file: Catalogue) -> tuple[str, ...]:
        if self.receivers is not None:
            return RECEIVERS[self.receivers]
        for test, how in ((file.is_explicit, any), (file.has, all), (file.has, any)):
            pairs = [pair for pair in RECEIVERS.values() if how(map(test, pair))]
            if len(pairs) == 1:
                return pairs[0]
            if pairs:
                raise file.complaint(
                    "it holds both channels (H1, H2) and noise covariances (Sigma1, Sigma2): "
                    "choose with --receivers channels or --receivers covariances"
                )
        raise file.complaint(
            "no channels (H1, H2) or noise covariances (Sigma1, Sigma2); it holds "
            f"{listing(file.variables.holds)}: name them with --var h1=NAME --var h2=NAME"
        )

    def _wiretap(self, file: Catalogue) -> tuple[str, ...]:
        """Bob and Eve by name if the file has them so, else as receivers 1 and 2."""
        named, numbered = ("h_bob", "h_eve"), sum(RECEIVERS.values(), ())
        if self.receivers or any(map(file.is_explicit, numbered)):
            return self._receivers(file)
        if any(map(file.has, named)) or not any(map(file.has, numbered)):
            return named
        return self._receivers(file)

    def problem(self, kind: str | None, **given: Any) -> Inputs:
        _require_choice("problem", kind, PROBLEMS)
        with self._open(given) as file:
            kind = kind or _infer_kind(file)
            if kind == "brascamp-lieb":
                return self._collect(file, kind, ("maps", "caps", *_WEIGHTS[kind]))
            receivers = self._receivers(file)
            limit = "power" if file.is_explicit("power") else "cap"
            if not file.has(limit):
                raise file.missing("cap", "give --power P for the cap (P/n) I")
            return self._collect(file, kind, (*receivers, limit, *_WEIGHTS[kind]))

    def channels(
        self, kind: str, limits: Collection[str], limit: str | None, **given: Any
    ) -> Inputs:
        """Two channels and one of `limits`, for a "region" or for "secrecy"."""
        with self._open(given) as file:
            pair = self._receivers(file) if kind == "region" else self._wiretap(file)
            inputs = self._collect(file, kind, (*pair, limit or _infer_limit(file, limits)))
        return dataclasses.replace(inputs, batch=_as_channels(inputs.batch))


def _infer_kind(file: Catalogue) -> str:
    has_receivers = any(all(map(file.has, pair)) for pair in RECEIVERS.values())
    if file.has("maps") and has_receivers and file.has("rho"):
        raise file.complaint(
            "it holds both a broadcast and a Brascamp–Lieb problem: choose with --problem"
        )
    has_part = any(file.has(role) for pair in RECEIVERS.values() for role in pair)
    if file.has("maps") and not has_receivers and (file.has("rho") or not has_part):
        return "brascamp-lieb"
    if has_receivers and file.has("alpha") != file.has("beta"):
        present, absent = ("alpha", "beta") if file.has("alpha") else ("beta", "alpha")
        raise file.complaint(
            f"there is {present} but no {absent}: give --{absent} for the common-message problem, "
            f"or --problem private to ignore {present}"
        )
    return "common" if file.has("alpha") else "private"


def _infer_limit(file: Catalogue, limits: Collection[str]) -> str:
    for test in (file.is_explicit, file.has):
        present = [limit for limit in limits if test(limit)]
        if len(present) > 1:
            options = " or ".join(f"--limit {flag(limit)[2:]}" for limit in present)
            raise file.complaint(f"there are {' and '.join(present)}: choose with {options}")
        if present:
            return present[0]
    raise file.missing("cap", "give --power for a limit on total power")


def _as_channels(batch: Batch) -> Batch:
    """Noise of covariance Σ is the channel Σ^(−1/2) with unit noise."""
    arrays, ranks = {}, {}
    for name, a in batch.arrays.items():
        if name.startswith("sigma"):
            values, vectors = _spectra(a, float(np.finfo(a.dtype).eps) ** 0.5)
            if not np.any(values[..., 0] > 0):
                raise ValueError(f"{name} must be finite, Hermitian and positive definite")
            a = _adjoint(vectors * np.where(values > 0, values, np.nan)[..., None, :] ** -0.5)
        renamed = name.replace("sigma", "h")
        arrays[renamed], ranks[renamed] = a, batch.ranks[name]
    return batch._replace(arrays=arrays, ranks=ranks)


def load_problem(
    path: PathLike,
    *,
    problem: str | None = None,
    batch_axis: str | None = None,
    receivers: str | None = None,
    names: Mapping[str, str] | None = None,
    lam: Any = None,
    alpha: Any = None,
    beta: Any = None,
    rho: Any = None,
    power: Any = None,
    dtype: Any = np.float64,
    max_bytes: float = MAX_BYTES,
) -> Problem:
    """Read the problem, or the batch of problems, that a file's variables describe.

    Messages name command-line flags. Each is the keyword of the same name, and `--var` is `names`.

    Args:
        path: a `.npz`, MATLAB (v5 to v7.3) or JSON file.
        problem: "private", "common" or "brascamp-lieb". The default follows the variables.
        batch_axis: "first" or "last". The default follows the shapes.
        receivers: "channels" or "covariances", for a file that holds both.
        names: the variable to use for an argument, such as `{"h1": "G_near"}`.
        lam, alpha, beta, rho: weights to use in place of the file's.
        power: P, to use the cap (P/n) I in place of the file's.
        dtype: float64 or float32, whatever the file stores. Complex data stays complex.
        max_bytes: the limit on the file, and on the variables once expanded to double precision.

    Raises:
        ValueError: if the file is damaged, too large, incomplete or ambiguous.
    """
    source = Source(path, batch_axis, receivers, names, dtype, max_bytes)
    return source.problem(problem, lam=lam, alpha=alpha, beta=beta, rho=rho, power=power).problem()
