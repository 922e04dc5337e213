"""The Khmaladze and Rosenblatt transforms (Angrist and Kuersteiner 2004, section 4 and appendix B)."""

import itertools
from collections.abc import Callable

import numpy as np

from unifinf._checks import check_size
from unifinf._typing import Array

# A row is trimmed where the transform would add more than this to its unit variance.
MAX_LEVERAGE = 1.0

_KERNEL_BLOCK = 2**17


class Khmaladze:
    """The martingale transform of equation 9, as a linear map of standardized policy surprises.

    From each surprise it takes the part predicted by a regression on the score's directions, fitted
    to the rows with a strictly larger value of `scan`. What is left does not depend, to first order,
    on the score's estimated parameters. Where too few rows remain for that regression, it gives zero.

    Parameters
    ----------
    directions : array
        Orthonormal columns, so that the generalized inverse does not depend on the covariates' units.
    scan : array
        The variable along which the transform runs.
    """

    def __init__(self, directions: Array, scan: Array) -> None:
        nobs, nparams = directions.shape
        check_size("The Khmaladze transform", 4 * nobs * nparams**2, "Use method='bootstrap'.")
        self._descending = np.argsort(-scan, kind="stable")
        self._above = np.searchsorted(-scan[self._descending], -scan, side="left")
        self._directions = directions[self._descending]
        tails = self._tail_sums(self._directions[:, :, None] * self._directions[:, None, :])
        weights = np.einsum("tij,tj->ti", np.linalg.pinv(tails, rcond=1e-10, hermitian=True), directions)
        leverage = (weights * directions).sum(axis=1)
        # The margin keeps rounding from deciding the rows of a discrete design that sit on the limit.
        self.kept = (self._above >= nparams) & (leverage <= MAX_LEVERAGE + 1e-8)
        self._weights = weights
        if not self.kept.any():
            raise ValueError(
                f"The Khmaladze transform has too few periods ({nobs}) or distinct values to remove a score "
                f"of {nparams} parameters. Use method='bootstrap', or fewer terms."
            )

    def __call__(self, surprises: Array) -> Array:
        """Transform each column."""
        descending = surprises[self._descending]
        result = surprises.copy()
        for direction, weight in zip(self._directions.T, self._weights.T):
            result -= weight[:, None] * self._tail_sums(direction[:, None] * descending)
        result[~self.kept] = 0
        return result

    def _tail_sums(self, descending: Array) -> Array:
        sums = np.zeros((len(descending) + 1, *descending.shape[1:]))
        np.cumsum(descending, axis=0, out=sums[1:])
        return sums[self._above]


def bandwidth(nobs: int, nvars: int) -> float:
    """The paper's bandwidth, in standard deviations."""
    return float(10 * nobs ** (-1 / (2 + nvars)))


def rosenblatt(variables: Array, tick: Callable[[], object] = lambda: None) -> dict[tuple[int, ...], Array]:
    """The kernel Rosenblatt transform of the columns, in each of their orderings.

    Column j of a result is the estimated distribution function of the ordering's variable j, given
    those before it. `tick` is called now and then, as the work is quadratic in the rows.
    """
    nobs, nvars = variables.shape
    scaled = (variables - variables.mean(axis=0)) / variables.std(axis=0) / bandwidth(nobs, nvars)
    cdfs = {
        frozenset(given): _conditional_cdfs(variables, scaled, given, tick)
        for size in range(nvars)
        for given in itertools.combinations(range(nvars), size)
    }
    return {
        order: np.column_stack([cdfs[frozenset(order[:place])][column] for place, column in enumerate(order)])
        for order in itertools.permutations(range(nvars))
    }


def _conditional_cdfs(
    variables: Array, scaled: Array, given: tuple[int, ...], tick: Callable[[], object]
) -> dict[int, Array]:
    """The distribution function of each other column given these, at the sample's own points."""
    nobs, nvars = variables.shape
    targets = {column: variables[:, column].copy() for column in range(nvars) if column not in given}
    if not given:
        return {column: np.searchsorted(np.sort(x), x, side="right") / nobs for column, x in targets.items()}
    points = scaled[:, given]
    # Each row's own squared length cancels in the ratio, but keeps the exponent from overflowing.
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
        tick()
    return cdfs
