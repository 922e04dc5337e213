"""A weak but persistent part of the errors, which noise hides from a short autoregression.

It barely moves the first autocorrelations, but may be most of the long-run variance. It shows as a rise of
the spectrum towards frequency zero. So the spectrum is taken to be an autoregression's times that of white
noise plus an AR(1), and Whittle's (1953) likelihood weighs a grid of such models against each other.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from unifinf._typing import Array
from unifinf.models.trend.autoregression import Autoregression

# The prior probability of a slow component, and the shares that it may add to the long-run variance.
_PRIOR = 0.4
_RISES = 2 ** np.arange(-1, 5.25, 0.5)
# Its spectrum halves at a frequency from just under the lowest one seen to 2.5 octaves above that, or to
# this many radians if more. What is faster is left to the autoregression.
_FASTEST = 0.4
# The log of the prior odds against each further lag of the autoregression.
_LAG_PENALTY = 2.0
# A frequency is seen if the pilot fit leaves at least this share of its amplitude in the residuals.
_LEAST_GAIN = 0.5
# The periodogram of a long series is averaged in this many even bins, and as many geometric ones.
_BINS = 512


@dataclass(frozen=True)
class SlowComponent:
    """An AR(1) that is added to the errors' autoregression. Saved files hold these fields by name."""

    variance: float
    root: float
    df: float  # of the long-run variance of the sum

    @property
    def long_run_variance(self) -> float:
        return self.variance * (1 + self.root) / (1 - self.root)

    def autocovariances(self, most: int, affordable: int) -> Array:
        """The autocovariances until they are negligible, or to lag `most`.

        If that is beyond lag `affordable`, they are those of a shorter moving average with the same long-run
        variance, which errs towards a wider band.
        """
        if self.variance == 0:
            return np.zeros(1)
        found = Autoregression(self.variance, np.array([self.root]), np.zeros(2)).autocovariances(most)
        if len(found) <= affordable + 1:
            return found
        length = min(int(self.long_run_variance / self.variance), affordable + 1)
        return self.long_run_variance / length * (1 - np.arange(length) / length)


@dataclass(frozen=True)
class Periodogram:
    """The squared cosine transform of a series, in bins. The lowest frequencies are lost to the trend."""

    lost: Array  # the frequencies that are not seen, from zero up
    frequencies: Array
    counts: Array
    power: Array

    @classmethod
    def of(cls, residuals: Array, gain: Array) -> "Periodogram":
        """The errors' periodogram, from residuals that keep the share `gain` of each cosine."""
        nobs = len(residuals)
        first = int(np.clip(np.flatnonzero(gain < _LEAST_GAIN)[-1] + 1, 2, nobs // 2))
        power = (fft.dct(residuals, norm="ortho") / np.maximum(gain, _LEAST_GAIN)) ** 2
        edges = np.unique(np.rint([np.linspace(first, nobs, _BINS), np.geomspace(first, nobs, _BINS)]))
        counts, step = np.diff(edges), np.pi / nobs
        means = np.add.reduceat(power, edges[:-1].astype(int)) / counts
        return cls(step * np.arange(first), step * (edges[:-1] + (counts - 1) / 2), counts, means)


def fit_slow_component(
    periodogram: Periodogram, short: Autoregression, orders: Collection[int], spacing: float
) -> SlowComponent:
    """The AR(1) that lifts the spectrum of `short` to its posterior value in the middle of the lost band.

    That is where a trend's fit takes its error from. The autoregressions compared have the given `orders`.
    The periodogram counts time in observations, which lie `spacing` periods apart on average.
    """
    lowest, middle = periodogram.frequencies[0], len(periodogram.lost) // 2
    roots, rises, prior = _grid(lowest)
    factors = 1 + rises[:, None] * _shape(
        roots[:, None], np.append(periodogram.lost, periodogram.frequencies)
    )
    fits = [_whittle(periodogram, factors, order) for order in orders]
    log_likelihood, lost, noise = (np.array(each) for each in zip(*fits))
    weights = special.softmax(log_likelihood + np.log(prior) - _LAG_PENALTY * np.c_[list(orders)])
    logs = np.log(lost[..., middle])
    mean = np.sum(weights * logs)
    spread = np.sum(weights * (noise + (logs - mean) ** 2))
    # The log of a chi-square with df degrees of freedom has a variance of about 2 / (df - 1).
    target, df = np.exp(mean), 2 / spread + 1
    chances = weights.sum(axis=0)[1:]
    root, frequency = np.average(roots[1:], weights=chances + 1e-300), periodogram.lost[middle]
    covariances = short.autocovariances(int(spacing * periodogram.counts.sum()))
    cosines = np.cos(frequency / spacing * np.arange(1, len(covariances)))
    shortfall = max(target - covariances[0] - 2 * cosines @ covariances[1:] / spacing, 0)
    variance = shortfall / _shape(root, frequency) * (1 - root) / (1 + root)
    return SlowComponent(float(variance), float(root ** (1 / spacing)), float(df))


def _grid(lowest: float) -> tuple[Array, Array, Array]:
    """Each model's root, rise and prior, which favours weak rises. The first has no slow component."""
    octaves = np.arange(-0.5, max(np.log2(_FASTEST / lowest), 2.5) + 0.1, 0.75)
    halvings, rises = (each.ravel() for each in np.meshgrid(lowest * 2**octaves, _RISES))
    prior = np.append(1 - _PRIOR, _PRIOR * rises**-0.5 / np.sum(rises**-0.5))
    return np.append(0, np.exp(-halvings)), np.append(0, rises), prior


def _shape(root: Array, frequency: Array) -> Array:
    """The spectrum of an AR(1), over its value at zero."""
    return (1 - root) ** 2 / ((1 - root) ** 2 + 4 * root * np.sin(frequency / 2) ** 2)


def _whittle(periodogram: Periodogram, factors: Array, order: int) -> tuple[Array, Array, Array]:
    """For each row of `factors`, fit a spectrum that is that row times an autoregression's.

    Returns the log likelihoods, the spectra at the lost frequencies, and the variances of their logs at zero.
    The Yule-Walker equations need all frequencies, so the EM algorithm fills in the lost ones.
    """
    nlost, counts, lags = len(periodogram.lost), periodogram.counts, np.arange(order + 1)
    power = periodogram.power / factors[:, nlost:]
    seen = (power * counts) @ np.cos(np.outer(periodogram.frequencies, lags))
    shares = np.append(0.5, np.ones(nlost - 1))  # frequency zero has no mirror image
    waves, total = np.exp(1j * np.outer(lags, periodogram.lost)), counts.sum() + shares.sum()
    filled = np.tile(power[:, : 2 * nlost].mean(axis=1, keepdims=True), nlost)
    for _ in range(3):
        covariances = (seen + (filled * shares) @ waves.real.T) / total
        toeplitz = covariances[:, np.abs(lags[1:, None] - lags[1:])]
        sides = np.stack([covariances[:, 1:], np.ones((len(factors), order))], axis=2)
        coefficients, of_ones = np.moveaxis(np.linalg.solve(toeplitz, sides), 2, 0)
        innovation = covariances[:, 0] - np.sum(coefficients * covariances[:, 1:], axis=1)
        filled = innovation[:, None] / np.abs(1 - coefficients @ waves[1:]) ** 2
    # Over all frequencies, the logs of an autoregression's spectrum average to that of its innovations.
    deviance = total * np.log(innovation) - np.log(filled) @ shares + np.log(factors[:, nlost:]) @ counts
    noise = 2 / total * (1 + 2 * filled[:, 0] * of_ones.sum(axis=1))
    return -deviance / 2, filled * factors[:, :nlost], noise
