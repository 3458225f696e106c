"""Covariances and caps as files store them: rounded, and sometimes not Hermitian at all."""

import numpy as np

_SINGLE_ROUNDING = 64 * float(np.finfo(np.float32).eps)


def _adjoint(a: np.ndarray) -> np.ndarray:
    return np.conj(np.swapaxes(a, -1, -2))


def _spectra(a: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors. The values are NaN unless a matrix is finite and Hermitian."""
    finite = np.isfinite(a).all(axis=(-2, -1), keepdims=True)
    a = np.where(finite, a, 0)
    asymmetry, size = (np.abs(m).max(axis=(-2, -1)) for m in (a - _adjoint(a), a))
    values, vectors = np.linalg.eigh((a + _adjoint(a)) / 2)
    is_valid = finite[..., 0, 0] & (asymmetry <= tolerance * size)
    return np.where(is_valid[..., None], values, np.nan), vectors


def without_single_rounding(a: np.ndarray) -> np.ndarray:
    """Remove the asymmetry and negative eigenvalues of float32 rounding, which float64 rejects."""
    values, vectors = _spectra(a, _SINGLE_ROUNDING)
    negative = (vectors * np.minimum(values, 0)[..., None, :]) @ _adjoint(vectors)
    is_rounding = values[..., 0] >= -_SINGLE_ROUNDING * values[..., -1]
    return np.where(is_rounding[..., None, None], (a + _adjoint(a)) / 2 - negative, a)


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W with WᴴW = Σ⁻¹, or NaN where Σ is not finite, Hermitian and positive definite."""
    covariance = covariance.astype(np.result_type(covariance, np.float32))
    values, vectors = _spectra(covariance, float(np.finfo(covariance.dtype).eps) ** 0.5)
    return _adjoint(vectors * np.where(values > 0, values, np.nan)[..., None, :] ** -0.5)


def is_covariance(a: np.ndarray) -> bool:
    """Whether this is one positive definite matrix, larger than 1×1."""
    is_square = a.dtype != object and a.ndim == 2 and a.shape[0] == a.shape[1] > 1
    return is_square and bool(np.isfinite(whitener(a)).all())
