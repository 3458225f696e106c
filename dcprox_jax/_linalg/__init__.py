"""Linear algebra on matrices, and on stacks of them: arrays whose last two axes are the matrix.

A factorisation chooses its kernel by the size of the matrix and of the batch, `vmap` included.
"""

# ruff: noqa: F401
from .basics import (
    adjoint,
    as_hermitian,
    as_real,
    congruence,
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    hermitian,
    in_single_precision,
    inner,
    is_double_precision,
    matmul,
    namespace,
    ranks,
    safe_sqrt,
    select,
    squared_norm,
    total,
    trace,
)
from .factorisations import (
    cholesky,
    clip_slopes,
    compose,
    compose_factor,
    definite_inverse,
    eigh,
    is_definite,
    largest_eigenvalue,
    left_singular_vectors,
    lower_inverse,
    positive_factor,
    row_whitener,
    singular_pairs,
    thin_qr,
    whitener,
)
from .krylov import KrylovState, bicgstab, conjugate_gradient
from .stacks import (
    NOTHING,
    add_up,
    all_rows,
    beside,
    by_user,
    cut_row,
    grouped,
    in_a_row,
    inverse_table,
    padded_stack,
    summed_overlaps,
    take,
)
from .subspaces import Root, has_full_rank, row_basis, semidefinite_root, signed_root
from .successive import Whitened, whiten_successively
from .systems import half_solve, solve_damped, solve_definite, solve_general
