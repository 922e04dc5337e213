"""The errors around a trend: an autoregression and a slow component, with a variance that may move."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy import linalg, sparse

from unifinf._typing import Array, State
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import TimeBlocks
from unifinf.models.trend.long_run_variance import block_mean_covariance
from unifinf.models.trend.pilot import PilotFit
from unifinf.models.trend.slow_component import Periodogram, SlowComponent, fit_slow_component
from unifinf.models.trend.volatility import moving_variance, run_lengths

# The slow component may fill this many entries below the diagonal of the blocks' covariance.
_MOST_ENTRIES = 1_000_000


@dataclass(frozen=True)
class ErrorModel:
    """A stationary process whose innovations are scaled by a volatility that moves with time.

    The autocovariances and the long-run variance are those at the innovations' average variance.
    """

    short: Autoregression
    slow: SlowComponent | None = None
    volatility: Array | None = None  # the variance in each run of observations, over its average

    @classmethod
    def fit(cls, pilot: PilotFit, values: Array) -> "ErrorModel":
        """The volatility of the pilot's innovations; then the process, from a pilot weighted for it."""
        if not pilot.longest.variance > (1e-13 * np.abs(values).max()) ** 2:  # a series without noise
            return cls(pilot.process)
        volatility = moving_variance(pilot.innovations)
        if volatility is not None:
            pilot = PilotFit.of(values, pilot.periods, pilot.kernel, _by_observation(volatility, len(values)))
        periodogram = Periodogram.of(pilot.residuals, pilot.gain)
        orders = sorted({0, 1, *(process.order for process in pilot.candidates)})
        return cls(
            pilot.process, fit_slow_component(periodogram, pilot.process, orders, pilot.spacing), volatility
        )

    @classmethod
    def from_state(cls, state: State) -> "ErrorModel":
        """Files of version 0.1 hold the autoregression alone."""
        short = dict(state)
        slow, volatility = short.pop("slow", None), short.pop("volatility", None)
        return cls(Autoregression(**short), slow and SlowComponent(**slow), volatility)

    def state(self) -> State:
        return asdict(self.short) | {"slow": self.slow and asdict(self.slow), "volatility": self.volatility}

    @property
    def long_run_variance(self) -> float:
        return self.short.long_run_variance + (self.slow.long_run_variance if self.slow else 0)

    @property
    def df(self) -> float:
        """Degrees of freedom of the estimated long-run variance."""
        return min(self.short.df, self.slow.df) if self.slow else self.short.df

    def autocovariances(self, most: int, affordable: int | None = None) -> Array:
        """The autocovariances from lag 0 until they are negligible, or to lag `most`. See SlowComponent."""
        parts = [self.short.autocovariances(most)]
        if self.slow:
            parts.append(self.slow.autocovariances(most, most if affordable is None else affordable))
        return np.sum([np.pad(part, (0, max(map(len, parts)) - len(part))) for part in parts], axis=0)

    def relative_variances(self, nobs: int) -> Array:
        """The variance of each observation's innovation, over the average."""
        return np.ones(nobs) if self.volatility is None else _by_observation(self.volatility, nobs)

    def block_covariance(self, periods: Array, blocks: TimeBlocks) -> sparse.csr_array:
        """The covariance of the errors' means over the blocks: a banded matrix.

        The columns of the stationary covariance's Cholesky factor are the responses to each block's
        innovation, so each is scaled by that block's volatility. A large shock thus keeps its aftermath.
        """
        affordable = _MOST_ENTRIES // len(blocks.counts) * blocks.width
        cov = block_mean_covariance(self.autocovariances(int(periods[-1]), affordable), periods, blocks)
        if self.volatility is None:
            return cov
        size, reach = cov.shape[0], int(np.max(np.subtract(*cov.nonzero())))
        bands = np.array([np.pad(cov.diagonal(-k), (0, k)) for k in range(reach + 1)])
        bands[0] *= 1 + 1e-8  # the autocovariances were cut off, which may cost positive definiteness
        factor = linalg.cholesky_banded(bands, lower=True)
        factor *= np.sqrt(blocks.means(self.relative_variances(len(periods))))
        responses = sparse.csr_array(sparse.dia_array((factor, -np.arange(reach + 1)), shape=(size, size)))
        return responses @ responses.T


def _by_observation(volatility: Array, nobs: int) -> Array:
    return np.repeat(volatility, run_lengths(nobs, len(volatility)))
