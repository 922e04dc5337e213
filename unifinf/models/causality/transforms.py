"""The Khmaladze and Rosenblatt transforms (Angrist and Kuersteiner 2004, section 4 and appendix B)."""

import itertools
from collections.abc import Callable

import numpy as np

from unifinf._checks import check_size
from unifinf._typing import Array

# The transform adds a row's leverage to its unit variance. Rows with more leverage than this are trimmed.
MAX_LEVERAGE = 1.0

# Kernel weights are formed for this many pairs of rows at a time.
_KERNEL_BLOCK = 2**17


class Khmaladze:
    """The martingale transform of equation 9, as a linear map of standardised policy innovations.

    From each innovation it takes the part predicted by a regression on the score's gradient, fitted
    to the rows with a strictly larger value of `scan`. What is left does not depend, to first order,
    on the score's estimated parameters. A row is trimmed to zero if that regression has fewer rows
    than parameters, or if the row's leverage on it is above 1.

    Parameters
    ----------
    gradient : array
        Orthonormal columns, so that the generalized inverse does not depend on the covariates' units.
    scan : array
        The variable along which the transform runs.
    """

    def __init__(self, gradient: Array, scan: Array) -> None:
        nobs, nparams = gradient.shape
        check_size("The Khmaladze transform", 4 * nobs * nparams**2, "Use method='bootstrap'.")
        self._descending = np.argsort(-scan, kind="stable")
        self._above = np.searchsorted(-scan[self._descending], -scan, side="left")
        self._gradient = gradient[self._descending]
        tails = self._tail_sums(self._gradient[:, :, None] * self._gradient[:, None, :])
        self._weights = np.einsum("tij,tj->ti", np.linalg.pinv(tails, 1e-10, hermitian=True), gradient)
        leverage = (self._weights * gradient).sum(axis=1)
        # The margin keeps rounding from deciding the rows of a discrete design that sit on the limit.
        self.kept = (self._above >= nparams) & (leverage <= MAX_LEVERAGE + 1e-8)
        if not self.kept.any():
            raise ValueError(
                f"The Khmaladze transform has too few periods ({nobs}) or distinct values to remove a score "
                f"of {nparams} parameters. Use method='bootstrap', or fewer terms."
            )

    def __call__(self, innovations: Array) -> Array:
        """Transform each column."""
        descending = innovations[self._descending]
        result = innovations.copy()
        for direction, weight in zip(self._gradient.T, self._weights.T):
            result -= weight[:, None] * self._tail_sums(direction[:, None] * descending)
        result[~self.kept] = 0
        return result

    def _tail_sums(self, descending: Array) -> Array:
        """For each row, the sum over the rows with a larger `scan`, from values sorted by falling `scan`."""
        sums = np.zeros((len(descending) + 1, *descending.shape[1:]))
        np.cumsum(descending, axis=0, out=sums[1:])
        return sums[self._above]


def rosenblatt(
    variables: Array, progress: Callable[[], object] = lambda: None
) -> dict[tuple[int, ...], Array]:
    """The Rosenblatt transform of the columns (section 4.2) by a Gaussian kernel, in each ordering.

    Column j of a result is the estimated distribution function of the ordering's variable j, given
    those before it. `progress` is called now and then, as the work is quadratic in the rows.
    """
    nobs, nvars = variables.shape
    bandwidth = 10 * nobs ** (-1 / (2 + nvars))  # the paper's (section 5), here in standard deviations
    scaled = (variables - variables.mean(axis=0)) / variables.std(axis=0) / bandwidth
    cdfs = {
        frozenset(given): _conditional_cdfs(variables, scaled, given, progress)
        for size in range(nvars)
        for given in itertools.combinations(range(nvars), size)
    }
    return {
        order: np.column_stack([cdfs[frozenset(order[:place])][column] for place, column in enumerate(order)])
        for order in itertools.permutations(range(nvars))
    }


def _conditional_cdfs(
    variables: Array, scaled: Array, given: tuple[int, ...], progress: Callable[[], object]
) -> dict[int, Array]:
    """The distribution function of each other column given these, at the sample's own points."""
    nobs, nvars = variables.shape
    targets = {column: variables[:, column].copy() for column in range(nvars) if column not in given}
    if not given:
        return {column: np.searchsorted(np.sort(x), x, side="right") / nobs for column, x in targets.items()}
    points = scaled[:, given]
    # left @ right is -|a - b|^2 / 2 for each pair of points a and b, so the exponential cannot overflow.
    half_square = (points**2).sum(axis=1) / 2
    left = np.column_stack([points, -half_square, np.ones(nobs)])
    right = np.vstack([points.T, np.ones(nobs), -half_square])
    cdfs = {column: np.empty(nobs) for column in targets}
    step = max(1, _KERNEL_BLOCK // nobs)
    for start in range(0, nobs, step):
        rows = slice(start, start + step)
        kernel = np.exp(left[rows] @ right)
        total = kernel.sum(axis=1)
        for column, x in targets.items():
            cdfs[column][rows] = np.einsum("ts,ts->t", kernel, x <= x[rows, None]) / total
        progress()
    return cdfs
