"""What the two broadcast problems share: their two input forms, and whitening."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._form.arguments import DEFINITE, MATRIX, SEMIDEFINITE, convert, require_shape
from ..._form.checked import Argument
from ..._form.form import Form, Input, Term
from ..._form.problem import Problem
from ..._linalg import (
    Root,
    adjoint,
    eye,
    hermitian,
    matmul,
    row_basis,
    semidefinite_root,
    whitener,
)


class Receiver(NamedTuple):
    """A receiver's log-determinant, as `floor` + logdet(I + HZHᴴ) on 0 ⪯ Z ⪯ I."""

    channel: Array
    floor: Array

    def term(self, weight: Array, blocks: tuple[int, ...]) -> Term:
        return Term(weight, eye(self.channel), (Input(self.channel, 0, blocks),))


def channels_of(form: Form) -> tuple[Array, Array]:
    """The whitened channels, which the first two terms hold."""
    return form.terms[0].inputs[0].matrix, form.terms[1].inputs[0].matrix


def _drop_spare_rows(h: Array) -> Array:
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
        sigma, h = (self.sigma1, self.h1) if receiver == 1 else (self.sigma2, self.h2)
        if sigma is not None:
            return whitener(hermitian(sigma + x))[1]
        assert h is not None
        return whitener(eye(h) + hermitian(matmul(h, x, adjoint(h))))[1]

    def _receivers(self) -> tuple[Receiver, Receiver, Root]:
        root = semidefinite_root(hermitian(self.cap))
        if self.sigma1 is not None and self.sigma2 is not None:
            w1, floor1 = whitener(hermitian(self.sigma1))
            w2, floor2 = whitener(hermitian(self.sigma2))
            h1, h2 = matmul(w1, root.forward), matmul(w2, root.forward)
            return Receiver(h1, floor1), Receiver(h2, floor2), root
        assert self.h1 is not None
        assert self.h2 is not None
        h1, h2 = matmul(self.h1, root.forward), matmul(self.h2, root.forward)
        # Power that neither receiver hears is left at zero. That makes the solution unique, and
        # the problem no larger than the number of receive antennas.
        heard = row_basis(jnp.vstack([h1, h2]))
        zero = jnp.zeros((), h1.real.dtype)
        first, second = (Receiver(_drop_spare_rows(matmul(h, heard)), zero) for h in (h1, h2))
        return first, second, root.restrict(heard)
