import numpy as np
import pytest
from scipy import linalg, signal

from unifinf.models.trend import bandwidth
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.error_model import ErrorModel
from unifinf.models.trend.local_polynomial import LocalPolynomial
from unifinf.models.trend.pilot import PilotFit

KERNEL = "epanechnikov"


def series(n, rho, seed=0):
    noise = 0.5 * np.random.default_rng(seed).standard_normal(n)
    return np.sin(2 * np.pi * np.arange(n) / n) + signal.lfilter([1], [1, -rho], noise)


def hat(periods, share):
    return LocalPolynomial(periods, KERNEL, share * (periods[-1] + 1)).weights(periods).toarray()


def test_gcv_minimises_the_dense_criterion():
    periods = np.delete(np.arange(160), [30, 31, 90])
    values = series(160, 0)[periods]
    hats = [hat(periods, share) for share in bandwidth.GCV_SHARES]
    scores = [np.mean((values - h @ values) ** 2) / (1 - np.trace(h) / len(h)) ** 2 for h in hats]
    assert 0 < np.argmin(scores) < len(scores) - 1
    assert bandwidth.gcv_bandwidth(values, periods, KERNEL) == bandwidth.GCV_SHARES[np.argmin(scores)]


def test_cp_minimises_the_dense_criterion():
    periods, values = np.arange(300), series(300, 0.6)
    covariance = 0.4 * linalg.toeplitz(0.6**periods)
    shares = np.geomspace(0.02, 0.35, 60)
    hats = [hat(periods, share) for share in shares]
    scores = [np.sum((values - h @ values) ** 2) + 2 * np.sum(h * covariance) for h in hats]
    errors = ErrorModel(Autoregression(0.4, np.array([0.6]), np.full(2, 300)))
    found = bandwidth.cp_bandwidth(values, periods, KERNEL, errors) / bandwidth.UNDERSMOOTHING
    assert found == pytest.approx(shares[np.argmin(scores)], rel=0.1)


def test_autocorrelation_fools_gcv_but_not_cp():
    periods = np.arange(500)
    samples = [series(500, 0.6, seed) for seed in range(5)]
    assert {bandwidth.gcv_bandwidth(values, periods, KERNEL) for values in samples} == {0.02}
    chosen = [
        bandwidth.cp_bandwidth(v, periods, KERNEL, ErrorModel.fit(PilotFit.of(v, periods, KERNEL), v))
        for v in samples
    ]
    assert np.median(chosen) > 0.08


def test_blocks_do_not_change_the_choice_in_a_long_series(monkeypatch):
    periods, values = np.arange(6000), series(6000, 0)
    exact = bandwidth.gcv_bandwidth(values, periods, KERNEL)
    monkeypatch.setattr(bandwidth, "_MOST_BLOCKS", 1200)
    assert bandwidth.gcv_bandwidth(values, periods, KERNEL) == pytest.approx(exact, abs=0.0051)
