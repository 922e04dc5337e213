"""A wide pilot fit of the trend, whose residuals stand in for the errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft

from unifinf._typing import Array
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import (
    JACKKNIFE,
    SMALLEST_SHARE,
    LocalPolynomial,
    kernel_at,
    smallest_bandwidth,
)

# A pilot fit is not narrowed below this many periods: its residuals would say little of the errors.
_NARROWEST_PILOT = 10
_MOST_LAGS = 40


@dataclass(frozen=True)
class PilotFit:
    """A jackknifed local linear fit, and the autoregressions of its residuals."""

    periods: Array
    kernel: str
    bandwidth: float  # in periods
    parameters: float  # the trace of the hat matrix
    residuals: Array  # each over its relative standard deviation

    @classmethod
    def of(cls, values: Array, periods: Array, kernel: str, variances: Array | None = None) -> "PilotFit":
        """The pilot for errors with these relative variances, or with equal ones.

        It is wide, and BIC narrows it only on strong evidence: tying it to the chosen bandwidth would let an
        undersmoothed fit hide the very autocorrelation that caused it.
        """
        pilots = list(_narrowing(values, periods, kernel, variances))
        best = int(np.argmin([pilot.bic for pilot in pilots]))
        # If BIC rejects the widest pilot, its choice leaves some trend in the residuals too: take the next.
        return pilots[min(best + 1, len(pilots) - 1) if best else 0]

    @cached_property
    def longest(self) -> Autoregression:
        nobs = len(self.periods)
        # The pilot removes the errors' low frequencies, and more lags than these would fit that dip.
        lags = min(int(10 * math.log10(nobs)), nobs // 10, int(self.bandwidth / 4), _MOST_LAGS)
        return Autoregression.fit(self.residuals, self.periods, max(lags, 1))

    @cached_property
    def candidates(self) -> list[Autoregression]:
        """The residuals' autoregressions of the orders that BIC and AIC pick."""
        return [self.longest.select_order(penalty) for penalty in (math.log(len(self.periods)), 2)]

    @property
    def bic(self) -> float:
        nobs, process = len(self.periods), self.candidates[0]
        deviance = nobs * math.log(max(process.innovation_variance, np.finfo(float).tiny))
        return deviance + math.log(nobs) * (process.order + self.parameters)

    @cached_property
    def process(self) -> Autoregression:
        """The errors' autoregression: the corrected candidate with the larger long-run variance.

        BIC misses weak lags, AIC alone is erratic, and too small a variance is the costlier mistake.
        """
        share = self.parameters / len(self.periods)
        corrected = [_corrected(process, share) for process in self.candidates]
        return max(corrected, key=lambda process: process.long_run_variance)

    @property
    def innovations(self) -> Array:
        return self.candidates[0].innovations(self.residuals, self.periods)

    @cached_property
    def spacing(self) -> float:
        """The mean step between observations, in periods, leaving out the gaps that no window spans."""
        steps = np.diff(self.periods)
        return float(steps[steps <= self.bandwidth].mean())

    @property
    def gain(self) -> Array:
        """The share of each cosine of the discrete cosine transform that is left in the residuals."""
        nobs = len(self.periods)
        distances = self.spacing / self.bandwidth * np.arange(nobs + 1)
        narrow, wide = (fft.dct(kernel_at(self.kernel, distances / by), 1)[:nobs] for by in (1, JACKKNIFE))
        return 1 - 2 * narrow / narrow[0] + wide / wide[0]


def _narrowing(values: Array, periods: Array, kernel: str, variances: Array | None) -> Iterator[PilotFit]:
    """Pilots from a bandwidth of 0.35 n^(-1/5) of the sample down, by factors of sqrt(2)."""
    nobs, span, least = len(periods), periods[-1] + 1, 1.5 * smallest_bandwidth(periods)
    bandwidths = [max(0.35 * nobs**-0.2 * span, least, _NARROWEST_PILOT / 2)]
    while (narrower := bandwidths[-1] / JACKKNIFE) >= max(least, _NARROWEST_PILOT, SMALLEST_SHARE * span):
        bandwidths.append(narrower)
    widths = [bandwidths[0] * JACKKNIFE, *bandwidths]
    weights, scale = (None, 1) if variances is None else (1 / variances, np.sqrt(variances))
    fits = (LocalPolynomial(periods, kernel, w, counts=weights).fit_with_leverage(values) for w in widths)
    for bandwidth, ((wide, wide_leverage), (fit, leverage)) in zip(bandwidths, pairwise(fits)):
        parameters = float(np.sum(2 * leverage - wide_leverage))
        yield PilotFit(periods, kernel, bandwidth, parameters, (values - (2 * fit - wide)) / scale)


def _corrected(process: Autoregression, share: float) -> Autoregression:
    """The residuals' process, corrected for the part of the errors that the pilot fit absorbed.

    A fit with `share` parameters per observation lowers each short autocovariance by about that share of
    the long-run variance, so that much is added back.
    """
    corrected = process
    # Two steps only, since near a unit root the iteration has no fixed point.
    for _ in range(2):
        corrected = process.plus_random_level(share * corrected.long_run_variance)
    return corrected
