"""Seeded instances in a few shared shapes, and a NumPy judge that uses none of the solver's code.

Each new shape, dtype or transformation costs seconds of compilation, so tests draw from `FAMILIES`.
The broadcast families have the shapes of reference cases.
"""

import jax
import numpy as np
from scipy.linalg import sqrtm

import dcprox_jax as dc

FAMILIES = ["private real", "private complex", "common real", "common complex", "brascamp_lieb"]
ONE_OF_EACH = ["private complex", "common real", "brascamp_lieb"]


def adjoint(a):
    return np.conj(np.swapaxes(a, -1, -2))


def normal(rng, shape, is_complex=False):
    real = rng.normal(size=shape)
    return (real + 1j * rng.normal(size=shape)) / 2**0.5 if is_complex else real


def wishart(rng, n, is_complex=False):
    g = normal(rng, (n, n), is_complex)
    return g @ adjoint(g) / n + 0.1 * np.eye(n)


def draw(family, seed=0, **changes):
    """An instance of a family, with any of its arguments replaced."""
    rng, is_complex = np.random.default_rng(seed), family.endswith("complex")
    if family.startswith("brascamp_lieb"):
        columns, rows = ((3,), (2, 1)) if is_complex else ((3, 5), (2, 3))
        arguments = {
            "maps": [[normal(rng, (m, n), is_complex) / n**0.5 for m in rows] for n in columns],
            "caps": [wishart(rng, n, is_complex) for n in columns],
            "alpha": rng.uniform(1, 2, len(rows)),
            "beta": rng.uniform(0.2, 0.4, len(columns)),
            "rho": 0.1,
        }
        return dc.BrascampLieb(**arguments | changes)
    build, arguments = dc.PrivateBroadcast, {"lam": 1.5}
    if family.startswith("common"):
        build, arguments = dc.CommonBroadcast, {"alpha": 0.9, "beta": 0.6, "lam": 1.5}
    if is_complex:
        build = build.from_channels
        arguments |= {name: normal(rng, (4, 4), True) for name in ("h1", "h2")}
    else:
        arguments |= {name: wishart(rng, 4) for name in ("sigma1", "sigma2")}
    return build(**arguments | {"cap": 2 * wishart(rng, 4, is_complex)} | changes)


def commuting(seed, n, batch=(), lam=2.0):
    """Arguments of a private problem with one common eigenbasis, and its minimiser for λ > 1."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(normal(rng, (*batch, n, n)))[0]
    first, second, cap = (rng.uniform(0.2, top, (*batch, n)) for top in (1, 4, 2))
    weight = np.asarray(lam)[..., None]
    power = np.clip((second - weight * first) / (weight - 1), 0, cap)
    *matrices, x = (basis * d[..., None, :] @ adjoint(basis) for d in (first, second, cap, power))
    return dict(zip(("sigma1", "sigma2", "cap"), matrices, strict=True), lam=lam), x


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, index):
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


def _widened(tree):
    return jax.tree.map(lambda a: np.asarray(a) * np.ones(()), tree)


def logdet(a):
    return np.linalg.slogdet(a)[1]


def objective(problem, x):
    """The objective in float64. The problem and `x` may have leading axes."""
    p, x = _widened((problem, x))
    if isinstance(p, dc.BrascampLieb):
        value = -sum(p.beta[..., i] * logdet(z) for i, z in enumerate(x) if p.beta[..., i].any())
        for j, column in enumerate(zip(*p.maps, strict=True)):
            seen = sum(a @ block @ adjoint(a) for a, block in zip(column, x, strict=True))
            noise = p.rho[..., None, None] * np.eye(seen.shape[-1])
            value = value + p.alpha[..., j] * logdet(seen + noise)
        return value

    def rates(z):
        if p.h1 is None:
            return [logdet(z + sigma) for sigma in (p.sigma1, p.sigma2)]
        return [logdet(np.eye(h.shape[-2]) + h @ z @ adjoint(h)) for h in (p.h1, p.h2)]

    if isinstance(p, dc.PrivateBroadcast):
        first, second = rates(x)
        return p.lam * second - first
    (first, second), (outer1, outer2) = rates(x[0]), rates(x[0] + x[1])
    return p.lam * second - first + p.alpha * outer1 - p.beta * outer2


def groups(problem, x):
    """Each cap, with the variables that share it."""
    if isinstance(problem, dc.BrascampLieb):
        return [(cap, [block]) for cap, block in zip(problem.caps, x, strict=True)]
    return [(problem.cap, jax.tree.leaves(x))]


def violation(problem, x):
    """The most negative eigenvalue of any slack, or its asymmetry, relative to the cap's norm."""
    worst = []
    for cap, blocks in _widened(groups(problem, x)):
        size = np.linalg.norm(cap, 2, axis=(-2, -1))
        for slack in (*blocks, cap - sum(blocks)):
            asymmetry = np.abs(slack - adjoint(slack)).max((-2, -1))
            error = np.maximum(-np.linalg.eigvalsh(slack)[..., 0], asymmetry)
            worst.append(np.max(error / np.where(size > 0, size, 1)))
    return np.max(worst)


def feasible_points(problem, seed, count):
    """A stack of random feasible points, many of them close to the boundary."""
    rng = np.random.default_rng(seed)

    def split(cap, parts):
        n, cap = len(cap), np.asarray(cap)
        g = normal(rng, (parts, count, n, n), np.iscomplexobj(cap))
        g = g * 10 ** rng.uniform(-2, 0, (parts, count, 1, n))
        g = sqrtm(cap) @ np.linalg.solve(np.linalg.cholesky((g @ adjoint(g)).sum(0)), g)
        return tuple(g @ adjoint(g))[:-1]

    if isinstance(problem, dc.BrascampLieb):
        return tuple(split(cap, 2)[0] for cap in problem.caps)
    if isinstance(problem, dc.CommonBroadcast):
        return split(problem.cap, 3)
    return split(problem.cap, 2)[0]


def assert_trees_close(actual, expected, tol):
    """Equal to `tol`, relative to the largest expected entry or to 1. NaN never passes."""
    pairs = list(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True))
    scale = max(1.0, *(np.abs(np.asarray(b)).max() for _, b in pairs))
    for a, b in pairs:
        np.testing.assert_allclose(
            a, np.broadcast_to(b, np.shape(a)), rtol=0, atol=tol * scale, equal_nan=False
        )
