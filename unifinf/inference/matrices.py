"""Roots and repairs of covariance matrices, which may be singular or indefinite."""

import contextlib

import numpy as np

from unifinf._typing import Array
from unifinf.exceptions import InferenceWarning, warn

_LARGE = 128


def _spectrum(cov: Array) -> tuple[Array, Array, Array]:
    # On the correlation scale, so that no result depends on the units of a variable.
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale, values, vectors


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
    scale, values, vectors = _spectrum(cov)
    roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0))
    return scale[:, None] * ((vectors * roots) @ vectors.T)


def positive_part(cov: Array) -> Array:
    """The matrix with its negative eigenvalues set to zero."""
    scale, values, vectors = _spectrum(cov)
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
