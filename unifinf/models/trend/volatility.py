"""The variance of a series as it moves with time, from a hidden Markov model (Hamilton 1989).

The log variance stays where it is, or jumps. A few large jumps are breaks, such as the Great Moderation, and
many small ones follow GARCH or a smooth drift. The data weigh the rates of jumping against each other.
"""

import numpy as np
from scipy import special

from unifinf._typing import Array

# The variance is constant within each of at most this many runs of successive observations.
_MOST_RUNS = 256
_LEVELS = 48
# The expected numbers of jumps in the sample. A constant variance has twice the prior weight of them all.
_JUMPS = np.array([1.0, 4, 16, 64])
_PRIOR_ODDS = 2
# A jump in the log variance has a Laplace distribution with this scale.
_JUMP_SCALE = 1.0
# The lowest level is the least mean square of this many successive observations, or this share of the mean.
_CALMEST_LENGTH, _LEAST_SHARE = 8, 1e-4


def run_lengths(nobs: int, nruns: int) -> Array:
    """The numbers of observations in runs of nearly equal length."""
    return np.diff(np.arange(nruns + 1) * nobs // nruns)


def moving_variance(innovations: Array) -> Array | None:
    """The posterior mean of the variance in each run, over its average. None if it is probably constant."""
    squares = innovations**2
    if not squares.any():
        return None
    squares /= squares.mean()
    counts = run_lengths(len(squares), min(len(squares), _MOST_RUNS))
    means = np.add.reduceat(squares, np.cumsum(counts) - counts) / counts
    levels = _log_levels(means, counts)
    log_density = -counts[:, None] / 2 * (levels + means[:, None] * np.exp(-levels))
    start = np.exp(-np.abs(levels) / _JUMP_SCALE)
    start /= start.sum()
    log_likelihoods, chances = _forward_backward(log_density, levels, start)
    # The levels may all miss the one value of a constant variance, so its likelihood is integrated apart,
    # by Laplace's method.
    constant = -len(squares) / 2 + np.log(np.sqrt(4 * np.pi / len(squares)) / (2 * _JUMP_SCALE))
    if special.logsumexp(log_likelihoods, b=1 / len(_JUMPS)) <= constant + np.log(_PRIOR_ODDS):
        return None
    variances = chances @ np.exp(levels) @ special.softmax(log_likelihoods)
    return variances / np.average(variances, weights=counts)


def _log_levels(means: Array, counts: Array) -> Array:
    """The values that the log variance may take: from the calmest stretch to the wildest run."""
    length = -(-_CALMEST_LENGTH // counts.min())
    calmest = np.convolve(means, np.full(length, 1 / length), "valid").min()
    return np.linspace(np.log(np.clip(calmest, _LEAST_SHARE, 0.5)), np.log(max(means.max(), 2)), _LEVELS)


def _forward_backward(log_density: Array, levels: Array, start: Array) -> tuple[Array, Array]:
    """The log likelihood of each rate of jumping, and the posterior chances by run, rate and level."""
    peaks = log_density.max(axis=1, keepdims=True)
    density = np.exp(log_density - peaks)
    jump = np.exp(-np.abs(levels[:, None] - levels) / _JUMP_SCALE)
    jump /= jump.sum(axis=1, keepdims=True)
    stay = np.exp(-_JUMPS / len(density))[:, None]
    chances = np.empty((len(density), len(_JUMPS), len(levels)))
    totals = np.empty((len(density), len(_JUMPS), 1))
    ahead = np.tile(start, (len(_JUMPS), 1))
    for run, row in enumerate(density):
        joint = ahead * row
        totals[run] = joint.sum(axis=1, keepdims=True)
        chances[run] = now = joint / totals[run]
        ahead = stay * now + (1 - stay) * (now @ jump)
    later = np.ones_like(ahead)
    for run in range(len(density) - 1, 0, -1):
        later = later * density[run] / totals[run]
        later = stay * later + (1 - stay) * (later @ jump.T)
        chances[run - 1] *= later
    return np.log(totals).sum(axis=0)[:, 0] + peaks.sum(), chances
