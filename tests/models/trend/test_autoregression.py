"""The errors' autoregression, against statsmodels and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import burg
from statsmodels.tsa.arima_process import arma_acovf

from tests.models.trend.trends import autoregressive
from unifinf.models.trend.autoregression import Autoregression


def test_burg_equals_statsmodels():
    errors = autoregressive([0.5, -0.3], (400,))
    fitted = Autoregression.fit(errors, np.arange(400), 4)
    assert_allclose(fitted.coefficients, burg(errors, 4, demean=False)[0], atol=1e-12)
    assert fitted.select_order(np.log(400)).order == 2


def test_moments_equal_statsmodels():
    process = Autoregression(2.0, np.array([0.9, -0.4, 0.2]), np.full(4, 100))
    expected = arma_acovf(np.append(1, -process.coefficients), [1], 2000, process.innovation_variance)
    found = process.autocovariances(1999)
    assert 20 < len(found) < 2000
    assert_allclose(np.pad(found, (0, 2000 - len(found))), expected, atol=1e-8)
    assert_allclose(process.long_run_variance, 2 * expected.sum() - expected[0])
    assert_allclose(process.plus_random_level(0.5).autocovariances(3), expected[:4] + 0.5)


def test_lags_do_not_cross_gaps():
    periods = np.flatnonzero(np.random.default_rng(1).random(20_000) < 0.6)
    fitted = Autoregression.fit(autoregressive([0.8], (20_000,))[periods], periods, 1)
    assert fitted.coefficients[0] == pytest.approx(0.8, abs=0.015)  # closing the gaps gives 0.71


def test_degrees_of_freedom_describe_the_spread_of_the_long_run_variance():
    fits = [Autoregression.fit(e, np.arange(1000), 2) for e in autoregressive([0.4, 0.2], (600, 1000))]
    spread = np.var([np.log(fit.long_run_variance) for fit in fits])
    assert np.mean([fit.df for fit in fits]) == pytest.approx(2 / spread, rel=0.15)
