"""Errors that are correlated over time: what the HAC covariances share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from unifinf._linalg import positive_part, repaired
from unifinf._typing import Array, Facts
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.hac_kernels import automatic_lags, is_at_cap, is_bartlett, lag_weights_of
from unifinf.covariance.leave_out import Calibration
from unifinf.covariance.sampling import Sampling
from unifinf.estimators.estimate import Estimate
from unifinf.rows.blocks import Rows


@dataclass(frozen=True)
class SerialCorrelation(Dependence):
    """A kernel's weighted sum of autocovariances, with a jackknife over windows of time to calibrate it."""

    def __post_init__(self) -> None:
        if self.options.correction == "cluster":
            self._require_two_clusters()
        span = self.units.span
        if (self.options.maxlags or 0) >= max(span, 1) and not self.units.clusters:
            raise ValueError(
                f"maxlags={self.options.maxlags} must be below the {span:,} periods of the sample."
            )

    @abstractmethod
    def score_products(self, estimate: Estimate) -> Array:
        """The `lagged_products` of the scores, from which the lags are chosen."""

    @abstractmethod
    def leave_out(self, estimate: Estimate) -> Calibration:
        """The jackknife that deletes each window of one more period than the lags."""

    @property
    def weights(self) -> Array:
        assert self.lag_weights is not None
        return self.lag_weights

    @property
    def lags(self) -> int:
        return len(self.weights) - 1

    def sets(self, rows: Rows) -> tuple[Array, int]:
        """Blocks of one more period than the lags, within any entities."""
        assert rows.time is not None
        blocks, count = rows.time // (self.lags + 1), self.units.span // (self.lags + 1) + 1
        if not self.units.clusters:
            return blocks, count
        return rows.clusters[0] * count + blocks, self.units.clusters[0][1] * count

    def settled(self, pilot: Callable[[], Estimate]) -> Dependence:
        if self.lag_weights is not None:
            return self
        lags = self.options.maxlags
        if lags is None:
            lags = automatic_lags(self.score_products(pilot()), self.units.nperiods - 1)
        return replace(self, lag_weights=lag_weights_of(self.options.kernel, lags))

    def large_sample(self, cov: Array) -> Sampling:
        return Sampling(repaired(cov))

    def calibrated(self, estimate: Estimate) -> Sampling:
        repair = positive_part if is_bartlett(self.weights) else repaired
        return self.leave_out(estimate).sampling(estimate, repair)

    @property
    def calibration_words(self) -> str:
        variance = "the kernel on leverage-adjusted scores"
        if is_bartlett(self.weights):
            variance = f"delete-one-window jackknife ({self.lags + 1} periods)"
        return f"{variance}, with degrees of freedom for each x"

    def facts(self) -> Facts:
        options, entities = self.options, self._cluster_words()
        kernel = options.kernel.title() if isinstance(options.kernel, str) else "own kernel"
        how = "given" if options.maxlags is not None else "automatic" + ", at their cap" * self._is_capped
        lags = f"{self.lags} ({kernel}, {how})"
        return [*super().facts(), *[("Lags Within", entities)] * bool(entities), ("Lags", lags)]

    @property
    def _is_capped(self) -> bool:
        """Lags within the entities of a panel can span all its periods, so they have no cap to speak of."""
        is_one_series = self.options.maxlags is None and not self.units.clusters
        return is_one_series and is_at_cap(self.lags, self.units.nperiods)

    def warnings(self) -> list[str]:
        return [
            f"The errors are so persistent that the automatic lags stopped at their cap of {self.lags}, a "
            "fifth of the sample, so bands may be too narrow: add a lag of the outcome, or fit its changes."
        ] * self._is_capped
