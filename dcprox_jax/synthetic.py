"""Seeded families of random instances.

Each function takes a PRNG key and a size, and returns a problem. `batch` gives it leading axes;
every array then has them, so the result suits `jax.vmap(solve)` as well as `solve_batch`. The
broadcast families are private-message problems, or common-message ones with `common=True`.

>>> import jax, dcprox_jax as dc
>>> dc.synthetic.rayleigh(jax.random.key(0), 4, snr_db=10, batch=100).h1.shape
(100, 4, 4)
"""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._families.brascamp_lieb import BrascampLieb
from ._families.broadcast import CommonBroadcast, PrivateBroadcast
from ._linalg import thin_qr
from ._runtime.tracing import standard_settings

__all__ = ["brascamp_lieb", "rayleigh", "spread", "wishart"]

Batch = int | Sequence[int]


def _shape(batch: Batch) -> tuple[int, ...]:
    return tuple(batch) if isinstance(batch, Sequence) else (batch,)


def _require_size(n: int) -> None:
    if not (isinstance(n, numbers.Integral) and n >= 1):
        raise ValueError(f"n must be a positive integer, got {n!r}")


def _per_instance(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value), shape)
    except ValueError:
        raise ValueError(f"{name} must be a number, or broadcast to batch={shape}") from None


def _gram(factor: Array) -> Array:
    return factor @ jnp.conj(factor.mT)


def _wishart(key: Array, n: int, batch: Batch, dtype: Any) -> Array:
    g = jax.random.normal(key, (*_shape(batch), n, n), dtype)
    return _gram(g) / n + 0.1 * jnp.eye(n, dtype=g.dtype)


def _spread(key: Array, n: int, batch: Batch, dtype: Any) -> Array:
    g = jax.random.normal(key, (*_shape(batch), n, n), dtype)
    rotation = jnp.vectorize(lambda a: thin_qr(a)[0], signature="(n,n)->(n,n)")(g)
    return _gram(rotation * jnp.geomspace(0.1, 10, n, dtype=rotation.real.dtype))


def _broadcast_problem(
    matrices: list[Array], channels: bool, common: bool, alpha: Any, beta: Any, lam: Any
) -> Any:
    """`matrices` are (H₁, H₂, C) if `channels`, and otherwise (Σ₁, Σ₂, C)."""
    family = CommonBroadcast if common else PrivateBroadcast
    build: Callable[..., Any] = family.from_channels if channels else family
    weights = {"alpha": alpha, "beta": beta, "lam": lam} if common else {"lam": lam}
    return build(*matrices, *(_per_instance(*w, matrices[0].shape[:-2]) for w in weights.items()))


@standard_settings
def wishart(
    key: Array,
    n: int,
    *,
    batch: Batch = (),
    common: bool = False,
    lam: Any = 1.5,
    alpha: Any = 0.9,
    beta: Any = 0.6,
    dtype: Any = float,
) -> Any:
    """Σ₁, Σ₂ and C are each GGᴴ/n + 0.1 I, with G standard normal."""
    _require_size(n)
    matrices = [_wishart(k, n, batch, dtype) for k in jax.random.split(key, 3)]
    return _broadcast_problem(matrices, False, common, alpha, beta, lam)


@standard_settings
def spread(
    key: Array,
    n: int,
    *,
    batch: Batch = (),
    common: bool = False,
    lam: Any = 1.5,
    alpha: Any = 0.9,
    beta: Any = 0.6,
    dtype: Any = float,
) -> Any:
    """Σ₁, Σ₂ and C are random rotations of eigenvalues spaced geometrically from 0.01 to 100."""
    _require_size(n)
    matrices = [_spread(k, n, batch, dtype) for k in jax.random.split(key, 3)]
    return _broadcast_problem(matrices, False, common, alpha, beta, lam)


@standard_settings
def rayleigh(
    key: Array,
    n: int,
    snr_db: Any = 10.0,
    *,
    batch: Batch = (),
    common: bool = False,
    lam: Any = 1.5,
    alpha: Any = 0.9,
    beta: Any = 0.6,
    dtype: Any = complex,
) -> Any:
    """H₁ and H₂ have independent CN(0, 1) entries, and C = 10^(snr_db/10) I/n."""
    _require_size(n)
    h1, h2 = jax.random.normal(key, (2, *_shape(batch), n, n), dtype)
    power = 10 ** (_per_instance("snr_db", snr_db, _shape(batch)) / 10)
    cap = (power[..., None, None] / n * jnp.eye(n)).astype(h1.dtype)
    return _broadcast_problem([h1, h2, cap], True, common, alpha, beta, lam)


@standard_settings
def brascamp_lieb(
    key: Array, n: int, *, batch: Batch = (), rho: Any = 0.1, dtype: Any = float
) -> BrascampLieb:
    """Three n×n blocks and three maps of each to n/2 dimensions, with Σαⱼmⱼ = 1.5 Σβᵢnᵢ.

    The maps are normal with variance 1/n and the caps are as in `wishart`. Each βᵢ is uniform on
    [0.2, 0.4], and each αⱼ on [0.5, 1.5] before it is rescaled.
    """
    _require_size(n)
    shape, m = _shape(batch), max(n // 2, 1)
    map_key, alpha_key, beta_key, *cap_keys = jax.random.split(key, 6)
    maps = jax.random.normal(map_key, (3, 3, *shape, m, n), dtype) / n**0.5
    real = maps.real.dtype
    beta = jax.random.uniform(beta_key, (*shape, 3), real, 0.2, 0.4)
    alpha = jax.random.uniform(alpha_key, (*shape, 3), real, 0.5, 1.5)
    alpha *= 1.5 * n * beta.sum(-1, keepdims=True) / (m * alpha.sum(-1, keepdims=True))
    caps = [_wishart(k, n, batch, dtype) for k in cap_keys]
    return BrascampLieb(maps, caps, alpha, beta, _per_instance("rho", rho, shape))
