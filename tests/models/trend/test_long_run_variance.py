"""The long-run variance around a trend, and the covariance of block means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_acovf

from tests.models.trend.trends import autoregressive
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import TimeBlocks
from unifinf.models.trend.long_run_variance import (
    block_mean_covariance,
    subseries_length,
    subseries_variance,
)
from unifinf.models.trend.pilot import PilotFit


@pytest.mark.parametrize("rho", [-0.5, 0, 0.8])
def test_the_long_run_variance_survives_the_removal_of_a_trend(rho):
    periods = np.arange(500)
    series = np.sin(periods / 80) + autoregressive([rho], (60, 500))
    found = [PilotFit.of(values, periods, "epanechnikov").process.long_run_variance for values in series]
    assert np.median(found) == pytest.approx((1 - rho) ** -2, rel=0.15)


def test_a_strong_wiggly_trend_is_not_mistaken_for_persistence():
    periods = np.arange(2000)
    values = 10 * np.sin(periods / 40) + autoregressive([0], (2000,))
    assert PilotFit.of(values, periods, "epanechnikov").process.long_run_variance == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("width", [1, 3, 8, 50])
@pytest.mark.parametrize("partials", [[], [0.7], [-0.6, -0.3], [0.99]])
def test_the_covariance_of_block_means_equals_the_dense_one(width, partials):
    keep = np.random.default_rng(3).random(200) < 0.7
    keep[60:115] = False
    periods = np.flatnonzero(keep)
    process = Autoregression(1.5, np.array(partials), np.full(3, 100))
    autocovariances = arma_acovf(np.append(1, -process.coefficients), [1], 200, process.innovation_variance)
    averaging = (periods // width == np.unique(periods // width)[:, None]).astype(float)
    averaging /= averaging.sum(axis=1, keepdims=True)
    expected = averaging @ autocovariances[abs(periods[:, None] - periods)] @ averaging.T
    found = block_mean_covariance(process.autocovariances(199), periods, TimeBlocks.of(periods, width))
    assert_allclose(found.toarray(), expected, atol=1e-7)


def test_subseries_length_is_the_whole_cube_root():
    assert [subseries_length(n) for n in (26, 27, 999, 1000, 10**6)] == [2, 3, 9, 10, 100]


def test_subseries_are_not_differenced_across_a_gap():
    periods = np.append(np.arange(40), np.arange(60, 100))
    assert subseries_variance(np.where(periods < 50, 0.0, 8.0), periods, 4) == 0


def test_subseries_with_missing_periods_estimate_the_variance_of_noise():
    periods = np.flatnonzero(np.random.default_rng(4).random(60_000) < 0.7)
    assert subseries_variance(autoregressive([0], periods.shape), periods, 6) == pytest.approx(1, rel=0.05)
