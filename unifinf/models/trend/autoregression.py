"""An autoregression for the errors, fitted to residuals that may have gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from unifinf._typing import Array

# A partial autocorrelation is not estimated from fewer pairs of observations than this.
_FEWEST_PAIRS = 8
# An autocovariance counts as zero below this share of the variance, or of the long-run variance if less.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Autoregression:
    """A stationary process, given by its variance and its partial autocorrelations.

    Saved files hold these fields by name.
    """

    variance: float
    partials: Array
    counts: Array  # the number of observations behind the variance and each partial autocorrelation
    unseen: float = 0.0  # the share of the variance that plus_random_level added

    @classmethod
    def fit(cls, residuals: Array, periods: Array, most_lags: int) -> "Autoregression":
        """Burg's estimate, of order `most_lags` or the highest that the data allow. No lag crosses a gap."""
        variance = float(np.mean(residuals**2))
        forward, backward, ends = residuals, residuals, periods
        partials, counts = [], []
        for _ in range(most_lags):
            follows = np.diff(ends) == 1
            forward, backward, ends = forward[1:], backward[:-1], ends[1:]
            if not follows.all():
                forward, backward, ends = forward[follows], backward[follows], ends[follows]
            energy = forward @ forward + backward @ backward
            if len(ends) < _FEWEST_PAIRS or not energy > 1e-12 * variance * len(ends):
                break
            partial = float(np.clip(2 * (forward @ backward) / energy, -1 + 1e-9, 1 - 1e-9))
            forward, backward = forward - partial * backward, backward - partial * forward
            partials.append(partial)
            counts.append(len(ends))
        return cls(variance, np.array(partials), np.array([len(periods), *counts]))

    def select_order(self, penalty: float) -> "Autoregression":
        """The process cut to the order, at least 1, that minimises an information criterion.

        A `penalty` per lag of 2 gives AIC, and one of log(n) gives BIC.
        """
        if self.order == 0:
            return self
        criterion = np.cumsum(self.counts[1:] * np.log1p(-(self.partials**2)) + penalty)
        order = int(np.argmin(criterion)) + 1
        return Autoregression(self.variance, self.partials[:order], self.counts[: order + 1])

    @property
    def order(self) -> int:
        return len(self.partials)

    @property
    def innovation_variance(self) -> float:
        return self.variance * float(np.prod(1 - self.partials**2))

    @property
    def long_run_variance(self) -> float:
        return self.variance * float(np.prod((1 + self.partials) / (1 - self.partials)))

    @property
    def coefficients(self) -> Array:
        return self._levinson[0]

    @cached_property
    def _levinson(self) -> tuple[Array, Array]:
        """The coefficients, and the autocovariances from lag 0 to the order, by Levinson's recursion."""
        coefficients, covariances, unexplained = np.zeros(0), [self.variance], self.variance
        for partial in self.partials:
            covariances.append(partial * unexplained + coefficients @ covariances[:0:-1])
            coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
            unexplained *= 1 - partial**2
        return coefficients, np.array(covariances)

    @property
    def df(self) -> float:
        """Degrees of freedom of the estimated long-run variance: 2 over the variance of its logarithm.

        By the delta method that is n / (1 + 2 v), where v / n is the variance of log(1 - sum of
        coefficients).
        """
        if self.order == 0:
            return float(self.counts[0])
        coefficients, covariances = self._levinson
        precision = linalg.pinvh(linalg.toeplitz(covariances[:-1]))
        of_sum = self.innovation_variance * precision.sum() / (1 - coefficients.sum()) ** 2
        return max(float(self.counts[-1] / (1 + 2 * of_sum)), 1.0)

    def autocovariances(self, most: int) -> Array:
        """The autocovariances from lag 0 until they are negligible, or to lag `most`."""
        from scipy import signal

        coefficients, first = self._levinson
        if self.order == 0 or most <= self.order:
            return first[: most + 1]
        polynomial = np.append(1, -coefficients)
        state = signal.lfiltic([1], polynomial, first[:0:-1])
        floor = _NEGLIGIBLE * min(self.variance, self.long_run_variance)
        parts = [first]
        # 512 lags at a time, since arithmetic on numbers that have underflowed is very slow.
        while (left := most + 1 - sum(map(len, parts))) and np.abs(parts[-1]).max() > floor:
            part, state = signal.lfilter([1], polynomial, np.zeros(min(left, 512)), zi=state)
            parts.append(part)
        covariances = np.concatenate(parts)
        return covariances[: np.flatnonzero(np.abs(covariances) >= floor)[-1] + 1]

    def innovations(self, values: Array, periods: Array) -> Array:
        """The one-step prediction errors, scaled to equal variances. After a gap they use fewer lags."""
        result, forward, backward = values.copy(), values, values
        rows, unexplained = np.arange(len(values)), 1.0
        for partial in self.partials:
            follows = np.diff(periods[rows]) == 1
            forward, backward, rows = forward[1:][follows], backward[:-1][follows], rows[1:][follows]
            forward, backward = forward - partial * backward, backward - partial * forward
            unexplained *= 1 - partial**2
            result[rows] = forward / np.sqrt(unexplained)
        return result

    def plus_random_level(self, variance: float) -> "Autoregression":
        """The process of the same order whose autocovariances up to that order are larger by `variance`."""
        covariances = self._levinson[1] + variance
        coefficients, unexplained, partials = np.zeros(0), covariances[0], []
        for lag in range(1, self.order + 1):
            partial = (covariances[lag] - coefficients @ covariances[lag - 1 : 0 : -1]) / unexplained
            partial = float(np.clip(partial, -1 + 1e-9, 1 - 1e-9))
            coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
            unexplained *= 1 - partial**2
            partials.append(partial)
        total = float(covariances[0])
        return Autoregression(total, np.array(partials), self.counts, variance / total if total else 0.0)
