"""Kim's procedure against a dense transcription of the paper, and against its empirical results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal

import unifinf as uif

PUBLISHED = {"bias_correction": None, "small_sample": False}
N = 230


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = 3 + signal.lfilter([1], [1, -0.7], rng.standard_normal((2, N)))
    y = np.sin(2 * np.pi * np.arange(N) / N) + 0.8 * x[0] - 0.3 * x[1] + 0.5 * rng.standard_normal(N)
    return pd.DataFrame({"y": y, "a": x[0], "b": x[1]})


def equation_10(y, x):
    dx, dy = np.diff(x, axis=0), np.diff(y)
    return np.linalg.inv(dx.T @ dx) @ dx.T @ dy


def equation_14(t, times, b):
    distance = t[:, None] - times
    kernel = 3 * np.maximum(1 - (distance / b) ** 2, 0) / 4
    s0, s1, s2 = ((distance**j * kernel).sum(axis=1, keepdims=True) for j in range(3))
    return kernel * (s2 - distance * s1) / (s2 * s0 - s1**2)


def equation_21(y, x, beta):
    k = int(len(y) ** (1 / 3))
    m = len(y) // k
    total = 0
    for i in range(1, m):
        pairs = [(j + i * k, j + (i - 1) * k) for j in range(k)]
        total += sum(y[late] - y[early] - (x[late] - x[early]) @ beta for late, early in pairs) ** 2
    return total / (2 * (m - 1) * k)


def weights(b):
    t = np.arange(1, N + 1) / N
    return equation_14(t, t, b)


@pytest.mark.parametrize("bandwidth", ["gcv", 0.02, 0.1, 0.37, 1])
@pytest.mark.parametrize("names", [["a", "b"], []])
def test_equations_10_15_and_21(data, bandwidth, names):
    y, x = data["y"].to_numpy(), data[names].to_numpy()
    res = uif.trend(f"y ~ {' + '.join(names) or 1}", data, bandwidth=bandwidth).fit(**PUBLISHED)
    beta = equation_10(y, x)
    trend = weights(res.bandwidth) @ (y - x @ beta)
    frame = res.band(at="zero", nsims=100).to_frame()
    for found, expected in [
        (res.params, beta),
        (res.trend, trend),
        (frame["estimate"], trend),
        (frame["center"], trend),
        (res.fittedvalues, trend + x @ beta),
        (res.long_run_std**2, equation_21(y, x, beta)),
        (frame["se"], res.long_run_std * np.linalg.norm(weights(res.bandwidth), axis=1)),
    ]:
        assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_gcv_is_the_least_on_its_range(data):
    res = uif.trend("y ~ a + b", data, bandwidth="gcv").fit(**PUBLISHED)
    net = (data["y"] - data[["a", "b"]] @ res.params).to_numpy()

    def gcv(b):
        return np.mean((net - weights(b) @ net) ** 2) / (1 - np.trace(weights(b)) / N) ** 2

    assert gcv(res.bandwidth) <= min(map(gcv, np.linspace(0.02, 0.5, 49))) + 1e-12


def test_the_band_is_the_simulated_one_of_constant_width(data):
    res = uif.trend("y ~ a + b", data, bandwidth=0.1).fit(**PUBLISHED)
    band = res.band(at="zero")
    frame = band.to_frame()
    draws = weights(0.1) @ np.random.default_rng(1).standard_normal((N, 40_000))
    # Each simulated quantile has a standard error of about 0.5%.
    assert band.critical_value == pytest.approx(np.quantile(abs(draws).max(axis=0), 0.95), rel=0.02)
    assert_allclose(frame["upper"] - frame["center"], band.critical_value * res.long_run_std)
    assert_allclose(frame["center"] - frame["lower"], band.critical_value * res.long_run_std)
    assert_allclose(frame["pointwise_upper"] - frame["center"], 1.959964 * frame["se"], rtol=1e-6)
    assert np.isinf(frame["df"]).all()


def test_a_form_is_rejected_when_its_least_squares_fit_leaves_the_band(data):
    res = uif.trend("y ~ a + b", data, bandwidth=0.1).fit(**PUBLISHED)
    net, time = data["y"] - data[["a", "b"]] @ res.params, np.arange(N)
    band = res.band(at="zero")
    for degree, rejected in [(1, True), (3, False)]:
        fit = np.polynomial.Polynomial.fit(time, net, degree)(time)
        test = res.spec_test(degree, at="zero")
        assert test.statistic == pytest.approx(abs(res.trend - fit).max() / res.long_run_std)
        assert test.critical_value == pytest.approx(band.critical_value)
        assert test.reject == rejected == (not band.covers(fit)) == (test.pvalue < 0.05)


def test_missing_periods_keep_their_place_and_no_difference_bridges_them(data):
    gappy = data.assign(t=np.arange(1, N + 1)).drop([5, 60, 61, 62, *range(120, 135)])
    res = uif.trend("y ~ a + b", gappy, time="t", freq=1, bandwidth=0.1).fit(**PUBLISHED)
    changes = gappy.reindex(range(N)).diff().dropna()
    assert_allclose(res.params, sm.OLS(changes["y"], changes[["a", "b"]]).fit().params, atol=1e-12)
    t, net = gappy["t"].to_numpy() / N, (gappy["y"] - gappy[["a", "b"]] @ res.params).to_numpy()
    assert_allclose(res.trend, equation_14(t, t, 0.1) @ net, atol=1e-9)
    between = np.array([128, 17.25])
    found = res.band(at="zero", grid=between).to_frame()["estimate"]
    assert_allclose(found, equation_14(between / N, t, 0.1) @ net, atol=1e-9)
    blanked = data.where(data.index.to_series().isin(gappy.index), axis=0)
    assert_allclose(uif.trend("y ~ a + b", blanked, bandwidth=0.1).fit().trend, res.trend)


def test_the_natural_rate_is_equation_24(data):
    res = uif.trend("y ~ a", data, bandwidth=0.1).fit(**PUBLISHED)
    frame, slope = res.natural_rate("a").to_frame(), res.params["a"]
    assert_allclose(frame["center"], weights(0.1) @ (data["a"] - data["y"] / slope), atol=1e-9)
    reach = res.band().critical_value * res.long_run_std / abs(slope)
    assert_allclose(frame["upper"] - frame["lower"], 2 * reach)


def test_the_natural_rate_of_us_unemployment(real_data):
    macro = real_data("us_macro_monthly.csv", parse_dates=["date"])
    macro["inflation"] = 100 * np.log(macro["CPIAUCNS"]).diff()
    years = macro["date"].between("1950-03", "2007-09")
    model = uif.trend("diff(inflation) ~ UNRATE", macro, time="date", subset=years, bandwidth=0.10)
    res = model.fit(**PUBLISHED)
    for alpha, width in [(0.05, 2.0), (0.01, 2.5)]:
        frame = res.natural_rate("UNRATE", alpha=alpha).to_frame()
        assert_allclose(frame["upper"] - frame["lower"], width, atol=0.05)
    assert frame["estimate"].max() == pytest.approx(7.6, abs=0.05)
    assert pd.Timestamp("1982-09") <= frame["estimate"].idxmax() <= pd.Timestamp("1982-12")
    assert frame["lower"].max() > frame["upper"].min()  # no constant fits in the 99% band
    with pytest.warns(uif.InferenceWarning, match="too weak to bound"):
        assert np.isinf(model.fit().natural_rate("UNRATE").to_frame()["upper"]).all()
