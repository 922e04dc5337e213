"""Roots, inverses and repairs of symmetric matrices, which may be singular or indefinite.

Eigenvalues are taken on the correlation scale, so that no result depends on the units of a variable.
"""

import contextlib

import numpy as np
from scipy import linalg, sparse

from unifinf._typing import Array, Matrix, Sparse
from unifinf.exceptions import InferenceWarning, warn

# Above this many rows a covariance is worth trying Cholesky's root on.
_LARGE = 128
_RIDGE = 1e-13  # beside a diagonal of ones


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rows_to_csr(values: Array, columns: Array, size: int) -> Sparse:
    """A sparse matrix with `size` columns, from equally many entries in each row."""
    bounds = values.shape[1] * np.arange(len(values) + 1, dtype=np.int32 if values.size < 2**31 else np.int64)
    indices = columns.ravel().astype(bounds.dtype, copy=False)
    return sparse.csr_array((values.ravel(), indices, bounds), shape=(len(values), size))


def indicator(codes: Array, count: int, values: Array | None = None) -> Sparse:
    """The matrix that sums rows by their code, each times its value."""
    entries = np.ones(len(codes)) if values is None else values
    return rows_to_csr(entries[:, None], codes[:, None], count).T.tocsr()


def rows_times(factors: Array, matrix: Sparse) -> Sparse:
    """A dense or a CSR matrix, with each row multiplied by its factor."""
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def side_by_side(matrices: list[Sparse]) -> Sparse:
    """CSR matrices with equally many rows, as one."""
    return sparse.csr_array(matrices[0] if len(matrices) == 1 else sparse.hstack(matrices, "csr"))


def outer_sum(vectors: Matrix) -> Array:
    """The sum of the outer products of a matrix's rows."""
    if not isinstance(vectors, np.ndarray) and 10 * vectors.nnz > vectors.shape[0] * vectors.shape[1]:
        vectors = vectors.toarray()
    return dense(vectors.T @ vectors)


def diagonal_scale(matrix: Array) -> Array:
    """The roots of the diagonal, with ones in place of zeros."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, 1.0)


def scaled_eigh(matrix: Array, scale: Array | None = None) -> tuple[Array, Array, Array]:
    """A scale, by default the diagonal's, and the eigenvalues and eigenvectors of the matrix on it."""
    scale = diagonal_scale(matrix) if scale is None else scale
    return scale, *np.linalg.eigh(matrix / np.outer(scale, scale))


def inverse_root(matrix: Array, tolerance: float = 1e-11, scale: Array | None = None) -> Array:
    """R with R'MR the identity, so that RR' is a generalised inverse. It has as many columns as the rank."""
    scale, values, vectors = scaled_eigh(matrix, scale)
    kept = values > tolerance * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def covariance_root(cov: Array) -> Array:
    """A matrix R with R R' = cov.

    It is the symmetric root, which is continuous in the covariance: with eigenvectors alone, rounding
    could flip a sign, and the same seed would give other draws. Cholesky's is continuous too where the
    matrix is far from singular, and much quicker where it is large.
    """
    if len(cov) > _LARGE:
        with contextlib.suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(cov)
            if (np.diag(root) ** 2 > 1e-4 * np.diag(cov)).all():
                return root
    scale, values, vectors = scaled_eigh(cov)
    roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))
    return scale[:, None] * ((vectors * roots) @ vectors.T)


def positive_part(cov: Array) -> Array:
    """The matrix with its negative eigenvalues set to zero."""
    scale, values, vectors = scaled_eigh(cov)
    if values[0] >= 0:
        return cov
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


def repaired(cov: Array) -> Array:
    """The positive part, with a warning if that moves a standard error by more than 5%."""
    result = positive_part(cov)
    if (np.diag(result) > 1.05**2 * np.diag(cov)).any():
        warn(
            "The covariance matrix is not positive semidefinite, as can happen with two-way clusters or a "
            "truncated kernel. Bands and tests on the curve set its negative eigenvalues to zero, which "
            "widens them. More clusters, fewer bins or the Bartlett kernel would avoid this.",
            InferenceWarning,
        )
    return result


def first_dependent(gram: Array, tolerance: float) -> tuple[Array, int | None]:
    """The Cholesky factor of a Gram matrix of unit scale, and the first column that earlier ones explain."""
    try:
        # scipy's LAPACK has threads of its own, which would contend with numpy's, so it is kept for failures.
        root, failed_at = np.linalg.cholesky(gram), 0
    except np.linalg.LinAlgError:
        root, failed_at = linalg.lapack.dpotrf(gram, lower=True)
    small = np.flatnonzero(np.diag(root)[: failed_at - 1 if failed_at else None] ** 2 < tolerance)
    return root, int(small[0]) if len(small) else (failed_at - 1 if failed_at else None)


def banded_residuals(matrix: Sparse, y: Array) -> tuple[Array, int]:
    """Those of least squares on columns that meet only their neighbours, as splines do, and the rank.

    A ridge keeps the factor regular where columns are dependent, and refinement undoes its error.
    """
    gram = sparse.triu(matrix.T @ matrix, format="coo")
    scale, lags = np.sqrt(np.maximum(gram.diagonal(), 1e-300)), gram.col - gram.row
    bands = np.zeros((lags.max(initial=0) + 1, len(scale)))
    bands[lags, gram.row] = gram.data / scale[gram.row] / scale[gram.col]
    bands[0] += _RIDGE
    root = linalg.cholesky_banded(bands, lower=True)
    for _ in range(4):
        y = y - matrix @ (linalg.cho_solve_banded((root, True), matrix.T @ y / scale) / scale)
    return y, int(np.count_nonzero(linalg.eigvals_banded(bands, lower=True) > 2 * _RIDGE))


def triangular_inverse(lower: Array) -> Array:
    """By halves, in matrix products. numpy has no such routine, and scipy's threads would fight numpy's."""
    half = len(lower) // 2
    if half < 24:
        return np.linalg.inv(lower)
    result = np.zeros_like(lower)
    result[:half, :half] = first = triangular_inverse(lower[:half, :half])
    result[half:, half:] = second = triangular_inverse(lower[half:, half:])
    result[half:, :half] = -second @ (lower[half:, :half] @ first)
    return result
