"""The errors' moving variance and slow component."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf

import unifinf as uif
from tests.models.trend.trends import autoregressive
from unifinf.models.trend import volatility
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.error_model import ErrorModel
from unifinf.models.trend.local_polynomial import KERNELS, TimeBlocks
from unifinf.models.trend.pilot import PilotFit
from unifinf.models.trend.slow_component import SlowComponent


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def fitted(values, periods=None):
    periods = np.arange(len(values)) if periods is None else periods
    return ErrorModel.fit(PilotFit.of(values, periods, "epanechnikov"), values)


@pytest.fixture(scope="module")
def moderation():
    """A wave, plus AR(1) errors whose innovations fall from an sd of 3 to 1 midway."""
    errors = signal.lfilter([1], [1, -0.5], noise(600) * np.repeat([3, 1], 300))
    return pd.DataFrame({"y": np.sin(np.arange(600) / 100) + errors, "x": noise(600, seed=1)})


def test_the_recursions_equal_the_sum_over_all_paths():
    levels, start, log_density = np.array([-1.0, 0, 2]), np.array([0.2, 0.5, 0.3]), noise(5, 3)
    log_likelihoods, chances = volatility._forward_backward(log_density, levels, start)
    jump = np.exp(-abs(levels[:, None] - levels))
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    for j, stay in enumerate(np.exp(-volatility._JUMPS / 5)):
        move = stay * np.eye(3) + (1 - stay) * jump / jump.sum(axis=1, keepdims=True)
        joint = start[paths[:, 0]] * move[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        joint *= np.exp(log_density[np.arange(5), paths].sum(axis=1))
        assert log_likelihoods[j] == pytest.approx(np.log(joint.sum()))
        assert_allclose(chances[:, j], [np.bincount(path, joint) / joint.sum() for path in paths.T])


@pytest.mark.parametrize("nobs", [30, 500, 50_000])
def test_a_constant_variance_is_seldom_taken_to_move(nobs):
    assert np.mean([volatility.moving_variance(row) is None for row in noise(40, nobs)]) >= 0.8


def test_a_break_in_the_variance_is_found_and_the_autoregression_with_it(moderation):
    errors = fitted(moderation["y"].to_numpy())
    local = np.sqrt(errors.short.innovation_variance * errors.relative_variances(600))
    assert_allclose(local[:280], 3, rtol=0.15)
    assert_allclose(local[320:], 1, rtol=0.15)
    assert errors.short.coefficients[0] == pytest.approx(0.5, abs=0.1)


def test_innovations_use_the_lags_since_the_last_gap():
    process, values = Autoregression(1, np.array([0.6, -0.3]), np.full(3, 9)), noise(9)
    root = linalg.cholesky(linalg.toeplitz(process.autocovariances(4)), lower=True)
    expected = np.append(linalg.solve(root, values[:5]), linalg.solve(root[:4, :4], values[5:]))
    assert_allclose(process.innovations(values, np.r_[:5, 7:11]), expected)


def test_the_covariance_is_that_of_an_autoregression_with_scaled_innovations():
    periods, variances = np.arange(60), np.exp(noise(60))
    errors = ErrorModel(Autoregression(1 / (1 - 0.7**2), np.array([0.7]), np.full(2, 60)), None, variances)
    responses = np.tril(linalg.toeplitz(0.7**periods)) * np.sqrt(variances)
    responses[:, 0] /= np.sqrt(1 - 0.7**2)  # the first error has the stationary variance
    found = errors.block_covariance(periods, TimeBlocks.of(periods, 1)).toarray()
    assert_allclose(found, responses @ responses.T, atol=1e-6)
    averaging = np.kron(np.eye(20), np.full(3, 1 / 3))
    stepped = ErrorModel(errors.short, None, np.repeat([4.0, 1], 30))
    by_period, by_block = (stepped.block_covariance(periods, TimeBlocks.of(periods, w)) for w in (1, 3))
    assert by_block.sum() == pytest.approx((averaging @ by_period.toarray() @ averaging.T).sum(), rel=0.02)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gain_is_what_the_pilot_leaves_of_a_cosine(kernel):
    periods = np.arange(1000)
    for k in (6, 12, 40):
        wave = np.cos(np.pi * k * (periods + 0.5) / 1000)
        pilot = PilotFit.of(1e-3 * wave + noise(1000), periods, kernel)
        left = (pilot.residuals - PilotFit.of(noise(1000), periods, kernel).residuals) / 1e-3
        assert_allclose(left[200:800], pilot.gain[k] * wave[200:800], atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_slow_component_under_noise_is_counted(missing):
    periods = np.flatnonzero(np.random.default_rng(1).random(3000) >= missing)
    series = noise(20, 3000, seed=2) + 0.08 * autoregressive([0.96], (20, 3000))
    found = [fitted(values[periods], periods) for values in series]
    truth = 1 + (0.08 / 0.04) ** 2
    assert np.median([errors.long_run_variance for errors in found]) == pytest.approx(truth, rel=0.25)
    assert np.median([errors.short.long_run_variance for errors in found]) < 0.75 * truth


@pytest.mark.parametrize("rho", [-0.5, 0, 0.8])
def test_little_is_added_to_a_true_autoregression(rho):
    found = [fitted(values).long_run_variance for values in autoregressive([rho], (30, 500))]
    assert np.median(found) == pytest.approx((1 - rho) ** -2, rel=0.2)


def test_a_shortened_slow_component_keeps_its_long_run_variance():
    slow = SlowComponent(2.0, 0.99, 10)
    assert_allclose(slow.autocovariances(50, 50), arma_acovf([1, -0.99], [1], 51, 2 * (1 - 0.99**2)))
    for affordable in (20, 500):
        short = slow.autocovariances(10_000, affordable)
        assert len(short) <= affordable + 1
        assert 2 * short.sum() - short[0] == pytest.approx(2 * 1.99 / 0.01)


def test_the_band_is_narrow_where_the_series_is_calm(moderation):
    res = uif.trend("y ~ 1", moderation, bandwidth=0.1).fit()
    se = res.band(grid=[150, 450], nsims=200).to_frame()["se"]
    assert se[150] / se[450] == pytest.approx(3, rel=0.15)
    assert "moves with time" in res.summary().as_text()


def test_a_moving_variance_is_saved(moderation, tmp_path):
    res = uif.trend("y ~ x", moderation).fit()
    res.save(tmp_path / "fit")
    assert uif.load(tmp_path / "fit").band(nsims=200).to_frame().equals(res.band(nsims=200).to_frame())


@pytest.mark.parametrize("nobs", [10, 11, 25, 300])
@pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")
def test_short_series_spikes_and_stretches_without_noise(nobs):
    t = np.arange(nobs)
    for y in (noise(nobs), 1.0 * (t == 5), noise(nobs) * (t > nobs / 2), (-1.0) ** t, 1.0 * (t > 6), 0.0 * t):
        res = uif.trend("y ~ 1", pd.DataFrame({"y": y})).fit()
        frame = res.band(nsims=200).to_frame()
        assert np.isfinite(frame).all(axis=None)
        assert "Average slope" in res.summary().as_text()
