"""The trend model through its public interface."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import linalg, stats

import unifinf as uif
from tests.models.trend.trends import N, simulate
from unifinf.models.trend.slopes import larger_cov


def local_weights(bandwidth, degree=1, deriv=0, n=N):
    rows = []
    for point in range(n):
        distance = np.arange(n) - point
        root = np.sqrt(np.maximum(1 - (distance / bandwidth) ** 2, 0))
        design = np.vander(distance, degree + 1, increasing=True)
        rows.append(np.linalg.pinv(design * root[:, None])[deriv] * root)
    return np.array(rows)


def error_covariance(res):
    found = res.model._errors.autocovariances(N - 1)
    return linalg.toeplitz(np.pad(found, (0, N - len(found))))


@pytest.mark.parametrize(
    "cov_kwds",
    [None, {"maxlags": 0}, {"maxlags": 5, "use_correction": True}, {"maxlags": 2, "kernel": "uniform"}],
)
def test_slopes_equal_statsmodels_on_the_differences(data, cov_kwds):
    res = uif.trend("y ~ x + w", data).fit(cov_kwds=cov_kwds)
    changes = data.diff().dropna()
    options = cov_kwds or {"maxlags": res.maxlags}
    expected = smf.ols("y ~ x + w - 1", changes).fit(cov_type="HAC", cov_kwds=options)
    assert_series_equal(res.params, expected.params, check_index_type=False)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-9)
    assert_allclose(res.conf_int(), expected.conf_int())
    assert_allclose(res.t_test("x = 1").pvalue, expected.t_test("x = 1").pvalue)


def test_hac_lags_count_the_periods_in_a_gap(data):
    gappy = data.drop([20, 50, 51, 120])
    res = uif.trend("y ~ x", gappy, time="t").fit(cov_kwds={"maxlags": 6})
    changes = gappy.reindex(range(N)).diff().fillna(0)
    expected = smf.ols("y ~ x - 1", changes).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    assert_allclose(res.bse, expected.bse)


def test_the_default_band_is_jackknifed_and_studentised(data):
    res = uif.trend("y ~ 1", data.assign(y=data["y"] - data["x"]), bandwidth=0.15).fit()
    weights = 2 * local_weights(30) - local_weights(30 * np.sqrt(2))
    cov = weights @ error_covariance(res) @ weights.T
    band = res.band()
    frame, se = band.to_frame(), np.sqrt(np.diag(cov))
    assert_allclose(frame["estimate"], res.trend, atol=1e-10)
    assert_allclose(frame["center"], weights @ (data["y"] - data["x"]), atol=1e-10)
    assert_allclose(frame["se"], se)
    quantile = stats.t.isf(stats.norm.sf(band.critical_value), frame["df"])
    assert_allclose(frame["upper"] - frame["center"], quantile * se)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(N), cov, 20_000, method="eigh") / se
    assert band.critical_value == pytest.approx(np.quantile(abs(draws).max(axis=1), 0.95), rel=0.02)


def test_the_band_includes_the_error_of_the_slopes(res, data):
    far = res.band(at={"x": 1000}).to_frame()
    differencing = np.diff(np.eye(N), axis=0)
    of_y = np.linalg.pinv(differencing @ data[["x", "w"]].to_numpy()) @ differencing
    implied = of_y @ error_covariance(res) @ of_y.T
    assert_allclose(res.model._slopes.implied_cov(res.model._errors, np.arange(N)), implied)
    larger = max(res.bse["x"], np.sqrt(implied[0, 0]))
    assert_allclose(far["se"] / 998, larger, rtol=0.05)
    assert_allclose(far["estimate"], res.trend + res.params @ [1000, data["w"].mean()])
    assert_allclose(
        res.band(at="median").to_frame()["estimate"], res.trend + res.params @ data[["x", "w"]].median()
    )


def test_a_dummy_for_one_break_warns_and_keeps_its_error_in_the_band(data):
    with pytest.warns(uif.InferenceWarning, match="'after' rests on a few changes"):
        res = uif.trend("y ~ x + after", data.assign(after=1.0 * (data["t"] >= 100))).fit()
    one_change = (data["y"] - data["x"]).diff().std()
    assert res.bse["after"] < one_change / 5
    assert_allclose(res.band(at={"after": 100}).to_frame()["se"] / 100, one_change, rtol=0.1)


def test_derivatives_are_local_polynomials_per_unit_of_time(res, data):
    net = data["y"] - data[["x", "w"]] @ res.params
    slope, curvature = (res.band(deriv=order).to_frame() for order in (1, 2))
    assert_allclose(slope["estimate"], local_weights(30, 1, 1) @ net, atol=1e-10)
    assert_allclose(slope["center"], local_weights(30, 2, 1) @ net, atol=1e-10)
    assert_allclose(curvature["center"], 2 * local_weights(30, 3, 2) @ net, atol=1e-10)
    yearly = uif.trend("y ~ x + w", data, time=1950 + data["t"] / 4, bandwidth=0.15).fit()
    assert_allclose(yearly.band(deriv=1).to_frame()[["center", "se"]], 4 * slope[["center", "se"]])


def test_references(res):
    level = res.band().to_frame()["center"]
    assert_allclose(res.band(reference="mean").to_frame()["center"], level - level.mean(), atol=1e-10)
    from_start = res.band(reference=0).to_frame()
    assert_allclose(from_start["center"], level - level.iloc[0], atol=1e-10)
    assert from_start["se"].iloc[0] == 0


@pytest.mark.parametrize("small_sample", [True, False])
def test_tests_agree_with_the_band(data, small_sample):
    res = uif.trend("y ~ x", data, bandwidth=0.15).fit(small_sample=small_sample)
    frame = res.band().to_frame()
    for stretch, rejected in [(0.99, False), (1.01, True)]:
        null = frame["center"] + stretch * (frame["upper"] - frame["center"])
        assert (res.sup_t_test(null.to_numpy()).pvalue < 0.05) == rejected


def test_tests_of_form_and_shape():
    rising = uif.trend("y ~ x", simulate(trend=lambda t: 8 * t**2)).fit()
    assert rising.spec_test("constant").pvalue < 0.001
    assert rising.spec_test("linear").pvalue < 0.01
    assert rising.spec_test("quadratic").pvalue > 0.05
    assert rising.shape_test("decreasing").pvalue < 0.01
    assert rising.shape_test("increasing").pvalue > 0.05
    assert rising.shape_test("convex").pvalue > 0.05


def test_a_test_of_form_is_the_same_however_it_is_asked():
    data = simulate(trend=np.zeros_like)
    res = uif.trend("y ~ x", data, time="t").fit()
    expected = res.spec_test("linear").statistic
    assert res.spec_test("linear", at={"x": 50}).statistic == pytest.approx(expected)
    assert res.spec_test("t").statistic == pytest.approx(expected)
    assert res.spec_test(smf.ols("y ~ t + x", data).fit()).statistic == pytest.approx(expected, rel=1e-6)


def test_a_test_of_form_allows_for_the_fitted_null(data):
    res = uif.trend("y ~ 1", data, bandwidth=0.15).fit(bias_correction=None)
    powers = np.vander(np.arange(N), 3)
    misfit = local_weights(30) @ (np.eye(N) - powers @ np.linalg.pinv(powers))
    t = misfit @ data["y"] / np.sqrt(np.diag(misfit @ error_covariance(res) @ misfit.T))
    expected = stats.norm.isf(stats.t.sf(abs(t).max(), res.model._errors.df))
    assert res.spec_test("quadratic").statistic == pytest.approx(expected)


TIMES = {
    "months": pd.date_range("1990", periods=N, freq="MS"),
    "quarters": pd.period_range("1960Q1", periods=N, freq="Q"),
    "business days": pd.bdate_range("2020-01-01", periods=N),
    "zoned hours": pd.date_range("2021-03-25", periods=N, freq="60min", tz="Europe/Paris"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_dates_and_periods_are_on_the_axis(data, times):
    keep = ~data["t"].isin([30, 31, 90]).to_numpy()
    expected = uif.trend("y ~ x", data[keep], time="t").fit().band(nsims=200).to_frame()
    dated = data.assign(date=times)[keep]
    for frame, time in [(dated, "date"), (dated.set_index("date"), None)]:
        res = uif.trend("y ~ x", frame, time=time).fit()
        found = res.band(nsims=200).to_frame()
        assert found.index.tolist() == res.trend.index.tolist() == times[keep].tolist()
        assert_allclose(found, expected, atol=1e-9)
        assert_allclose(res.predict(frame), res.fittedvalues, atol=1e-9)
    assert_allclose(res.band(grid=times[[5]]).to_frame()["center"], expected["center"].iloc[5])
    axes = res.natural_rate("x", nsims=200).plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("date", "natural rate of x")
    assert pd.Timestamp(axes.lines[0].get_xdata()[0]).year == times[0].year


def test_row_order_and_units_do_not_matter(data):
    res = uif.trend("y ~ x", data, time="t").fit()
    other = data.assign(y=1e6 * (data["y"] + 500), x=data["x"] / 1e4).sample(frac=1, random_state=0)
    changed = uif.trend("y ~ x", other, time="t").fit()
    assert changed.bandwidth == res.bandwidth
    assert changed.resid.index.equals(other.index)
    assert_allclose(changed.resid.sort_index() / 1e6, res.resid, atol=1e-9)
    assert_allclose(changed.band().to_frame()["upper"] / 1e6 - 500, res.band().to_frame()["upper"], atol=1e-6)
    assert changed.spec_test("linear").statistic == pytest.approx(res.spec_test("linear").statistic)


@pytest.mark.parametrize("kernel", ["biweight", "triweight", "tricube", "triangular", "uniform"])
def test_every_kernel_recovers_the_trend(data, res, kernel):
    other = uif.trend("y ~ x + w", data, kernel=kernel).fit()
    assert other.band(at="zero", nsims=500).covers(lambda t: np.sin(2 * np.pi * t / N))
    assert 0 < abs(other.trend - res.trend.to_numpy()).mean() < 0.15


@pytest.mark.parametrize("bandwidth", ["auto", "gcv", 0.2])
@pytest.mark.parametrize("slope", [0, 2])
def test_a_series_without_noise_is_reproduced(bandwidth, slope):
    line = pd.DataFrame({"y": 3.0 + slope * np.arange(60)})
    res = uif.trend("y ~ 1", line, bandwidth=bandwidth).fit()
    assert_allclose(res.trend, line["y"], atol=1e-9)
    assert res.long_run_std < 1e-9
    assert not res.spec_test("linear", nsims=200).reject


def test_predictions(res, data):
    new = pd.DataFrame({"t": [10.5, 3, 4], "x": [1, 2, np.nan], "w": 0})
    plain = uif.trend("y ~ x + w", data, time="t", bandwidth=0.15).fit(bias_correction=None)
    expected = plain.band(at={"x": 1, "w": 0}, grid=[10.5]).to_frame().iloc[0]
    found = res.get_prediction(new).summary_frame()
    assert_allclose(found.loc[0, ["mean", "mean_se"]], expected[["estimate", "se"]])
    assert_allclose(res.predict(new), found["mean"])
    assert res.predict(new).isna().tolist() == [False, False, True]
    assert_allclose(res.get_prediction().predicted_mean, res.fittedvalues)
    with pytest.warns(uif.DataWarning, match="1 of the new rows lie outside"):
        assert np.isnan(res.predict(new.assign(t=[500, 3, 4]))[0])
    with pytest.raises(ValueError, match="not extrapolated"):
        res.predict(new.assign(t=500))
    with pytest.raises(ValueError, match="column 't'"):
        res.predict(new.drop(columns="t"))


@pytest.mark.parametrize("index", [range(N), range(7, N + 7), [f"r{j}" for j in range(N)]])
def test_without_a_time_variable_new_rows_are_placed_by_their_labels(data, index):
    frame = data.set_axis(index)
    res = uif.trend("y ~ x", frame).fit()
    assert_allclose(res.predict(frame.iloc[[40, 3]]), res.fittedvalues.iloc[[40, 3]])


@pytest.mark.parametrize("small_sample", [True, False])
def test_saving_and_pickling(data, tmp_path, small_sample):
    dated = data.set_axis(TIMES["quarters"])
    res = uif.trend("y ~ lag(x) + x", dated).fit(cov_kwds={"maxlags": 3}, small_sample=small_sample)
    res.save(tmp_path / "fit")
    for copy in (uif.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert copy.summary().as_text() == res.summary().as_text()
        assert_frame_equal(
            copy.natural_rate("x", nsims=200).to_frame(), res.natural_rate("x", nsims=200).to_frame()
        )
        assert_series_equal(copy.predict(dated), res.predict(dated))


def test_the_summary_states_the_choices(data):
    res = uif.trend("y ~ x", data.drop([5, 6]), time="t").fit()
    text = " ".join(res.summary().as_text().split())
    for words in (f"{res.bandwidth:.3g} (auto)", "Missing Periods: 2", "jackknife", f"{res.params['x']:.4f}"):
        assert words in text
    assert "subseries of 5" in uif.trend("y ~ 1", data).fit(small_sample=False).summary().as_latex()
    assert res.rsquared == pytest.approx(1 - np.mean(res.resid**2) / np.var(data["y"].drop([5, 6])))


@pytest.mark.parametrize("bandwidth", ["auto", 0.001])
def test_a_long_series_needs_no_square_matrix(bandwidth):
    data = simulate(20_000)
    tracemalloc.start()
    res = uif.trend("y ~ x", data, bandwidth=bandwidth).fit()
    frame = res.band(at="zero", grid=None if bandwidth == "auto" else 300, nsims=200).to_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) ** 2 / 20
    assert frame.index[[0, -1]].tolist() == [0, len(data) - 1]
    on_dates = frame.index.intersection(res.trend.index)
    assert_allclose(frame.loc[on_dates, "estimate"], res.trend[on_dates], atol=1e-9)


def test_errors_with_a_unit_root_are_reported():
    res = uif.trend("y ~ x", simulate(2000, rho=1)).fit()
    with pytest.warns(uif.InferenceWarning, match="too persistent"):
        res.band(grid=5)


def test_a_lagged_outcome_is_reported(data):
    with pytest.warns(uif.InferenceWarning, match=r"lag\(diff\(y\)\) is a lag of the outcome"):
        uif.trend("diff(y) ~ lag(x) + lag(diff(y))", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {}, r"takes no s\(\)"),
        ("y ~ x + t", {}, "slope of t cannot be estimated"),
        ("y ~ I(t**2)", {}, "smooth function of time"),
        ("y ~ I(0 * x + 5)", {}, "cannot be estimated"),
        ("y ~ x + I(2 * x)", {}, r"regressors before it \('x'\)"),
        ("y ~ x", {"bandwidth": 12}, "share of the sample"),
        ("y ~ x", {"bandwidth": np.nan}, "share of the sample"),
        ("y ~ x", {"bandwidth": "cv"}, "Did you mean 'gcv'"),
        ("y ~ x", {"bandwidth": 0.005}, "Pass a bandwidth above 0.005"),
        ("y ~ x", {"kernel": "gaussian"}, "not one of 'epanechnikov'"),
        ("y ~ x", {"time": np.arange(N) // 2}, "pick one with subset="),
        ("y ~ x", {"time": np.append(np.arange(N - 1), 10**9)}, "Pass a longer freq"),
        ("y ~ x", {"subset": np.arange(N) < 9}, "at least 10 rows"),
        ("y ~ x", {"subset": np.isin(np.arange(N) % 5, [0, 2])}, "drop the unused rows"),
        ("y ~ x", {"time": np.append(np.arange(N - 1), 700), "bandwidth": "gcv"}, "at time = 700"),
    ],
)
def test_bad_models_are_refused(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        uif.trend(formula, data, **options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.model.fit(bias_correction="plugin"), "bias_correction='plugin'"),
        (lambda res: res.model.fit(cov_kwds={"time": "t"}), "no option 'time'"),
        (lambda res: res.model.fit(cov_kwds={"maxlags": 500}), "must be below"),
        (lambda res: res.band("x"), "one curve"),
        (lambda res: res.band(deriv=3), "up to deriv=2"),
        (lambda res: res.band(at="mode"), "at='mode'"),
        (lambda res: res.band(grid=[-1]), "outside the observed range"),
        (lambda res: res.compare_groups(), "two or more curves"),
        (lambda res: res.natural_rate("xx"), "Did you mean 'x'"),
        (lambda res: res.natural_rate("x", at={"x": 1}), "only the other regressors"),
    ],
)
def test_bad_requests_are_refused(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)


def test_a_point_in_a_long_gap_is_refused_but_the_dates_are_not(data):
    res = uif.trend("y ~ x", data.drop(range(70, 130)), time="t", bandwidth=0.1).fit()
    assert np.isfinite(res.band(nsims=200).to_frame()).all(axis=None)
    with pytest.raises(ValueError, match="within the bandwidth of t = 100"):
        res.band(grid=[100])


@pytest.mark.parametrize("seed", range(4))
def test_a_band_does_not_depend_on_how_the_regressors_are_written(seed):
    first, *others = (
        uif.trend(f"y ~ {terms}", simulate(seed=seed), bandwidth=0.2).fit().band(at="zero", nsims=200)
        for terms in ("w + x + lag(x)", "w + x + diff(x)", "I(1e6 * (w + x)) + x + diff(x)")
    )
    for other in others:
        assert_allclose(other.to_frame(), first.to_frame(), atol=1e-8)


def test_the_larger_covariance_is_the_larger_on_each_common_axis():
    axes = np.random.default_rng(0).standard_normal((3, 3))
    hac, implied, expected = (axes * each @ axes.T for each in ([1, 5, -1], [2, 3, 4], [2, 5, 4]))
    assert_allclose(larger_cov(hac, implied), expected)


@pytest.mark.parametrize("freq", [None, "observed"])
@pytest.mark.parametrize("times", [TIMES["months"], TIMES["months"].to_period("M"), range(N)], ids=type)
def test_a_quarterly_column_in_a_monthly_frame(data, times, freq):
    frame, used = data.assign(t=times), data["t"] % 3 == 0
    expected = uif.trend("y ~ x", frame[used], time="t").fit().band(nsims=200).to_frame()
    for model in (
        uif.trend("y ~ x", frame.assign(y=frame["y"].where(used)), time="t", freq=freq),
        uif.trend("y ~ x", frame, time="t", subset=used, freq=freq),
        uif.trend("y ~ x", data, subset=used),
    ):
        assert_allclose(model.fit().band(nsims=200).to_frame(), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The data say almost nothing")
def test_a_stray_date_is_named():
    waves = np.sin(4 * np.pi * np.arange(N) / N) + 0.3 * np.random.default_rng(0).standard_normal(N)
    stray = pd.DataFrame({"t": [1700, *range(1800, 2000)], "y": [0, *waves]})
    with pytest.warns(uif.DataWarning, match="row at t = 1700 is isolated, 100 periods"):
        res = uif.trend("y ~ 1", stray, time="t").fit()
    with pytest.warns(uif.InferenceWarning, match="row at t = 1700"):
        res.band(nsims=200)
    assert "t = 1700" in res.summary().as_text()


def test_stacked_series_with_lags_are_told_to_pass_one(data):
    stacked = pd.concat([data, data], ignore_index=True)
    with pytest.raises(ValueError, match="Pass only that series' rows"):
        uif.trend("y ~ lag(x)", stacked, time="t", subset=stacked.index < N)


def test_whole_times_stay_integers(res):
    assert res.band().to_frame().index.dtype == res.natural_rate("x").to_frame().index.dtype == np.int64
    assert res.band(grid=[10.5]).to_frame().index.tolist() == [10.5]


@pytest.mark.parametrize(("times", "unit"), [(TIMES["months"], "day"), (TIMES["quarters"], "quarter")])
def test_a_slope_names_its_unit(data, times, unit):
    res = uif.trend("y ~ x", data.set_axis(times)).fit()
    assert res.plot(deriv=1).axes[0].get_ylabel().endswith(f"per {unit}")


def test_a_table_shows_the_covariance(res):
    assert "HAC" in uif.table([res], tablefmt="text")
