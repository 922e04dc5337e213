"""The null distribution of a norm of the studentized process, by a wild bootstrap.

Each draw gives a random sign to the residuals of every row, cluster or block of periods, and refits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from unifinf._checks import check_choice, check_integer
from unifinf._linalg import covariance_root, outer_sum
from unifinf._progress import step
from unifinf._typing import Array, Seed
from unifinf.covariance.sampling import Chunk, dense_chunks
from unifinf.inference.process import Process
from unifinf.inference.simulation import MAX_NSIMS, Norm, NullLaw, norms_of_paths, null_law

BandMethod = Literal["gaussian", "wild"]

_DRAWS_AT_ONCE = _POINTS_AT_ONCE = 1024


@dataclass(frozen=True)
class BootstrapLaw:
    """The statistics of the draws, in ascending order."""

    draws: Array
    sides: int

    def tail(self, statistic: float) -> float:
        """The sample counts as one more draw."""
        return float(len(self.draws) - np.searchsorted(self.draws, statistic) + 1) / (len(self.draws) + 1)

    def critical_value(self, alpha: float) -> float:
        """A statistic exceeds it exactly when its tail is at most alpha."""
        beyond = int(alpha * (len(self.draws) + 1) + 1e-9)
        if beyond == 0:
            raise ValueError(
                f"With method='wild', alpha={alpha:g} needs nsims={math.ceil(1 / alpha)} or more."
            )
        return float(self.draws[-min(beyond, len(self.draws))])


def law_by(
    method: BandMethod, process: Process, segments: Array, norm: Norm, sides: int, nsims: int, rng: Seed
) -> NullLaw | BootstrapLaw:
    """As `null_law`, by either method."""
    random = np.flatnonzero((process.se > 0) & (process.df > 0))
    if check_choice("method", method, get_args(BandMethod)) == "gaussian" or len(random) == 0:
        return null_law(process, segments, norm, sides, nsims=nsims, rng=rng)
    nsims, generator = check_integer("nsims", nsims, 100, MAX_NSIMS), np.random.default_rng(rng)
    bootstrap = _SignFlips(process, random)
    averaging = (segments[random] == np.arange(segments[-1] + 1)[:, None]) / np.bincount(segments)[:, None]
    draws = [
        norms_of_paths(
            bootstrap.paths(min(_DRAWS_AT_ONCE, nsims - start), generator), averaging, norm, sides
        )[0]
        for start in range(0, nsims, _DRAWS_AT_ONCE)
    ]
    return BootstrapLaw(np.sort(np.concatenate(draws)) + process.sampling.allowance, sides)


class _SignFlips:
    """The refitted curve less the fit at some points, over its standard deviation across draws.

    Where the variance is pooled with that of neighbours, each draw also gets the pooled model's noise, as in
    `Sampling.simulated_cov`. A few large residuals would otherwise make the curve seem smoother than it is.
    """

    def __init__(self, process: Process, points: Array) -> None:
        if process.sampling.influences is None:
            raise ValueError(
                "method='wild' redraws the residuals of a regression on s() terms. This curve's errors come "
                "from a model of their own, so leave method out."
            )
        influences = process.sampling.influences()
        self.sets: list[Chunk] = dense_chunks(influences.scores)
        loadings, pooling = process.matrix[points], process.sampling.pooling
        directions = loadings @ influences.bread
        noise = directions[:, :0] if pooling is None else loadings @ covariance_root(pooling.cov)
        variance = np.einsum("ij,ij->i", directions @ outer_sum(influences.scores), directions)
        variance += np.einsum("ij,ij->i", noise, noise)
        # No residual shows the noise at a point that one set fits exactly, so the draws leave it still.
        is_seen = variance > 1e-12 * process.se[points] ** 2
        self.directions = (
            np.hstack([directions, noise]) * np.where(is_seen, variance, np.inf)[:, None] ** -0.5
        )
        self.nnoises = noise.shape[1]
        self.concentration = np.zeros(len(points))  # the sum of the sets' squared shares in the variance
        for _, columns, scores in self.sets if influences.small_sample else ():
            shares = np.square(scores @ self.directions[:, columns].T)
            self.concentration += np.einsum("ij,ij->j", shares, shares)

    def paths(self, count: int, rng: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        sums = np.zeros((self.directions.shape[1], count))
        sums[len(sums) - self.nnoises :] = rng.standard_normal((self.nnoises, count))
        for _, columns, scores in self.sets:
            step()
            packed = rng.integers(256, size=(len(scores), math.ceil(count / 8)), dtype=np.uint8)
            sums[columns] += 2 * scores.T @ np.unpackbits(packed, 1, count) - scores.sum(axis=0)[:, None]
        for start in range(0, len(self.directions), _POINTS_AT_ONCE):
            points = slice(start, start + _POINTS_AT_ONCE)
            yield points, _on_gaussian_scale(self.directions[points] @ sums, self.concentration[points, None])


def _on_gaussian_scale(paths: Array, concentration: Array) -> Array:
    """A sum of a few signs has thin tails, a kurtosis of 3 - 2 `concentration` (Cornish and Fisher 1938).

    A calibrated band maps its critical value from the Gaussian scale to Student's, so draws must be on it.
    """
    return paths * (1 + concentration * (paths * paths - 3) / 12)
