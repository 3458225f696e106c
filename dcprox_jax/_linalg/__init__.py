"""Linear algebra on single matrices. Batches come from `vmap`, which may swap the kernel."""

from .basics import (
    adjoint,
    epsilon,
    eye,
    gram,
    hermitian,
    inner,
    is_split_across_devices,
    matmul,
    select,
    squared_norm,
    standard_settings,
)
from .factorisations import (
    compose,
    eigh,
    full_qr,
    positive_factor,
    row_whitener,
    thin_qr,
    whitener,
)
from .krylov import conjugate_gradient
from .subspaces import Root, row_basis, semidefinite_root

__all__ = [
    "Root",
    "adjoint",
    "compose",
    "conjugate_gradient",
    "eigh",
    "epsilon",
    "eye",
    "full_qr",
    "gram",
    "hermitian",
    "inner",
    "is_split_across_devices",
    "matmul",
    "positive_factor",
    "row_basis",
    "row_whitener",
    "select",
    "semidefinite_root",
    "squared_norm",
    "standard_settings",
    "thin_qr",
    "whitener",
]
