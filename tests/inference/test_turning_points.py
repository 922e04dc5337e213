import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif

RNG = np.random.default_rng(3)
X, NOISE = RNG.uniform(0, 10, 800), RNG.standard_normal(800)
HUMP = 3 * np.exp(-(((X - 4) / 2.5) ** 2))


def fit(curve, formula="y ~ s(x)", **columns):
    return uif.series(formula, {"x": X, "y": curve + NOISE} | columns).fit()


def test_a_hump_is_found_where_the_band_peaks():
    res = fit(HUMP)
    peak, center = res.turning_point(nsims=1000), res.band(grid=2000, nsims=100).to_frame()["center"]
    (low, high), (inner_low, inner_high) = peak.conf_int(), peak.conf_int(0.3)
    assert_allclose(peak.estimate, center.idxmax(), atol=0.01)
    assert 2.5 < low < inner_low < peak.estimate < inner_high < high < 5.5 and low < 4 < high
    assert peak.pvalue < 0.001 and res.turning_point("min", nsims=1000).pvalue > 0.05


def test_for_a_parabola_the_interval_holds_fiellers_and_is_not_much_wider():
    data = {"x": X, "y": NOISE - (X - 4) ** 2 / 10}
    res = uif.series("y ~ s(x, degree=2, nbins=1)", data).fit("nonrobust", bias_correction=None)
    slope = res.band(deriv=1, grid=5000, nsims=100).to_frame()
    level = slope.index[(slope["pointwise_lower"] < 0) & (slope["pointwise_upper"] > 0)]
    low, high = res.turning_point().conf_int()
    assert low < level.min() < level.max() < high and high - low < 1.3 * np.ptp(level.to_numpy())


def test_a_minimum_mirrors_a_maximum_and_follows_the_units():
    peak = fit(HUMP).turning_point(nsims=500)
    mirrored = uif.series("y ~ s(x)", {"x": 5 + 100 * X, "y": -7 * (HUMP + NOISE)}).fit()
    trough = mirrored.turning_point("min", nsims=500)
    assert_allclose(trough.conf_int(), 5 + 100 * np.array(peak.conf_int()), rtol=1e-3)
    assert_allclose(trough.statistic, peak.statistic)


def test_a_curve_that_levels_off_fools_a_quadratic_and_not_the_test():
    curve = -3 * np.exp(-X / 1.5)
    square, slope, _ = np.polyfit(X, curve + NOISE, 2)
    assert square < 0 and -slope / (2 * square) < 8
    peak = fit(curve).turning_point(nsims=1000)
    assert peak.pvalue > 0.05 and peak.conf_int()[1] == X.max() and peak.conf_int()[0] > 1
    assert "reaches an end of the range" in " ".join(str(peak.summary()).split())


def test_a_flat_curve_may_peak_anywhere_in_the_range_that_is_left():
    res = fit(0)
    assert res.turning_point(nsims=1000).conf_int() == (X.min(), X.max())
    assert_allclose(res.turning_point(trim=0.2, nsims=1000).conf_int(), np.quantile(X, [0.1, 0.9]), atol=0.05)


def test_each_group_has_its_own_peak():
    late = np.arange(len(X)) % 2 == 1
    res = fit(-((X - 3 - 4 * late) ** 2) / 2, "y ~ s(x, by=late)", late=late)
    found = [res.turning_point(group=group, nsims=100).estimate for group in (False, True)]
    assert_allclose(found, [3, 7], atol=0.5)
    with pytest.raises(ValueError, match="Say which with group="):
        res.turning_point()


def test_a_probability_and_a_quantile_have_turning_points_too():
    data = {"x": X, "y": HUMP + NOISE, "owns": HUMP + 2 * NOISE > 1.5}
    fan = uif.quantreg("y ~ s(x)", data).fit(q=[0.25, 0.75])
    logit = uif.glm("owns ~ s(x)", data, family="logit").fit()
    for peak in (fan.turning_point(q=0.75, nsims=500), logit.turning_point(nsims=500)):
        assert 1 < peak.conf_int()[0] < 4 < peak.conf_int()[1] < 7 and peak.pvalue < 0.01
    with pytest.raises(ValueError, match="Say which with q="):
        fan.turning_point()


def test_a_discrete_variable_peaks_at_one_of_its_values():
    peak = fit(-((X.round() - 4) ** 2), "y ~ s(np.round(x), degree=0)").turning_point(nsims=100)
    assert peak.estimate == 4 and peak.conf_int() == (4, 4)


def test_a_trend_peaks_at_a_date():
    periods = pd.period_range("1970Q1", periods=200, freq="Q")
    data = pd.DataFrame({"y": 6 * np.sin(np.linspace(0, np.pi, 200)) + NOISE[:200]}, periods)
    peak = uif.trend("y ~ 1", data).fit().turning_point(nsims=500)
    low, high = peak.conf_int()
    assert periods[40] < low < periods[100] < high < periods[160] and peak.pvalue < 0.01


def test_saved_results_and_a_pickle_give_the_same(tmp_path):
    res = fit(HUMP)
    res.save(tmp_path / "fit")
    peak = res.turning_point(nsims=200)
    for other in (uif.load(tmp_path / "fit").turning_point(nsims=200), pickle.loads(pickle.dumps(peak))):
        assert str(other.summary()) == str(peak.summary())


def test_what_has_no_turning_point_is_refused():
    with pytest.raises(ValueError, match="kind"):
        fit(0).turning_point("peak")
    with pytest.raises(ValueError, match="is a surface"):
        fit(0, "y ~ s(x, z, nbins=1)", z=X[::-1]).turning_point()
