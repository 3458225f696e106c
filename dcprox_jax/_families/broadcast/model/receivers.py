"""What the two broadcast problems share: their two input forms, and whitening."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcprox_jax._inputs.arguments import (
    DEFINITE,
    MATRIX,
    SEMIDEFINITE,
    at_least,
    convert,
    require_shape,
)
from dcprox_jax._inputs.checked import Argument
from dcprox_jax._linalg import (
    Root,
    adjoint,
    eye,
    gram,
    hermitian,
    matmul,
    padded_stack,
    row_basis,
    semidefinite_root,
    take,
    whitener,
)
from dcprox_jax._logdet.problem import Problem, Roots
from dcprox_jax._logdet.standard.form import Expansion, Form, Terms
from dcprox_jax._logdet.standard.sets import Partition, Point
from dcprox_jax._logdet.standard.wiring import Maps, Wiring

LAMBDA = at_least(1)._replace(
    requirement="finite and at least 1: to favour receiver 1, swap the receivers"
)


def channels_of(form: Form) -> tuple[Array, Array]:
    """The whitened channels H₁ and H₂, each (receive, n), which the first two terms hold."""
    channels = form.terms[0].maps[0].matrices
    return channels[0, 0], channels[1, 0]


def term_gradients(local: Expansion, factors: Array) -> Array:
    """UᴴFU for each term, with F its gradient at weight one, and U that term's factor."""
    return gram(adjoint(matmul(local.whitened[0][0].matrices[:, 0], factors)))


def _compress_rows(h: Array) -> Array:
    """A channel with the same HᴴH, and so the same rates, but no more rows than it needs."""
    return matmul(adjoint(row_basis(adjoint(h))), h) if len(h) > max(h.shape[1], 4) else h


class Broadcast(Problem):
    """Either the noise covariances or the channels are given; the other pair is None."""

    sigma1: Array | None
    sigma2: Array | None
    h1: Array | None
    h2: Array | None
    cap: Array

    def _accept(self, receivers: dict[str, Any], cap: Any, **weights: Any) -> None:
        arrays = convert({**receivers, "cap": cap}, weights)
        n = arrays["cap"].shape[-1]
        require_shape("cap", arrays["cap"], (n, n), "(square)")
        for name in receivers:
            rows = arrays[name].shape[-2] if name.startswith("h") else n
            require_shape(name, arrays[name], (rows, n), f"to match a {n}×{n} cap")
        self._store(**{"sigma1": None, "sigma2": None, "h1": None, "h2": None, **arrays})

    def _matrices(self) -> list[Argument]:
        name, kind = ("sigma", DEFINITE) if self.h1 is None else ("h", MATRIX)
        return [*(Argument(f"{name}{k}", kind) for k in "12"), Argument("cap", SEMIDEFINITE)]

    def _logdet(self, receiver: int, x: Array) -> Array:
        """logdet(X + Σₖ) or logdet(I + HₖXHₖᴴ), for receiver k = 1 or 2."""
        sigma, h = (self.sigma1, self.h1) if receiver == 1 else (self.sigma2, self.h2)
        if sigma is not None:
            return whitener(hermitian(sigma + x))[1]
        assert h is not None
        return whitener(eye(h) + hermitian(matmul(h, x, adjoint(h))))[1]

    def _receivers(self) -> tuple[Array, Array, Root]:
        """Hₖ and cₖ, stacked, with each log-determinant cₖ + logdet(I + HₖZHₖᴴ) on 0 ⪯ Z ⪯ I."""
        root = semidefinite_root(hermitian(self.cap))
        if self.sigma1 is not None and self.sigma2 is not None:
            w, constants = whitener(hermitian(jnp.stack([self.sigma1, self.sigma2])))
            return matmul(w, root.forward), constants, root
        assert self.h1 is not None
        assert self.h2 is not None
        both = matmul(jnp.vstack([self.h1, self.h2]), root.forward)
        # Power that neither receiver hears is left at zero. That makes the solution unique, and
        # the problem no larger than the number of receive antennas.
        basis = row_basis(both)
        channels = list(map(_compress_rows, jnp.split(matmul(both, basis), [len(self.h1)])))
        return padded_stack(channels), jnp.zeros(2, both.real.dtype), root.restrict(basis)

    def _form(self, weights: Array, wiring: Wiring) -> tuple[Form, Roots]:
        """The standard form. Terms 0 and 2 are receiver 1's, and terms 1 and 3 receiver 2's."""
        channels, constants, root = self._receivers()
        receivers = np.arange(len(weights)) % 2
        maps = Maps(take(channels, receivers[:, None]), wiring)
        region = Partition(*wiring.shape, channels.shape[-1])
        offset = jnp.sum(weights * take(constants, receivers))
        return Form((region,), (Terms(weights, eye(channels), (maps,)),), offset), (root,)

    def _pack_multipliers(self, multipliers: Point) -> Point:
        return tuple(multipliers[0][0])
