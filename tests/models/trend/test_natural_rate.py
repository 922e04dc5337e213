"""The natural rate: its long-run steady state, and its Fieller band."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.models.trend.trends import simulate
from unifinf.models.trend.natural_rate import fieller


def test_the_natural_rate_ends_where_a_test_of_zero_starts_to_reject():
    res = uif.trend("y ~ x + w", simulate(slope=0.2), time="t").fit()
    band = res.natural_rate("x", at={"w": 1}, grid=[150, 0, 77])
    frame = band.to_frame()
    assert frame.index.tolist() == [150, 0, 77]
    for time, row in frame.iterrows():
        uniform = stats.t.isf(stats.norm.sf(band.critical_value), row["df"])
        pointwise = stats.t.isf(0.025, row["df"])
        for column, t in [
            ("center", 0),
            ("lower", -uniform),
            ("upper", uniform),
            ("pointwise_upper", pointwise),
        ]:
            outcome = res.band(at={"x": row[column], "w": 1}, grid=[time], nsims=100).to_frame().iloc[0]
            assert outcome["center"] / outcome["se"] == pytest.approx(t, abs=1e-8)


def test_a_weak_slope_leaves_the_rate_unbounded(res):
    with pytest.warns(uif.InferenceWarning, match="slope of w is too weak to bound the natural rate"):
        band = res.natural_rate("w")
    assert (band.to_frame()[["lower", "upper"]] == [-np.inf, np.inf]).all(axis=None)
    assert band.covers(1e9)
    assert np.isfinite(band.plot().axes[0].get_ylim()).all()


def test_a_quoted_regressor_has_a_rate_under_its_own_name(data):
    res = uif.trend('y ~ Q("the x")', data.rename(columns={"x": "the x"})).fit()
    rate = res.natural_rate("the x", grid=[0]).to_frame()["estimate"].iloc[0]
    assert rate == pytest.approx(-res.trend.iloc[0] / res.params.iloc[0])


def test_fieller_is_the_delta_method_for_a_known_slope():
    assert_allclose(fieller(np.array([0.5]), 0, np.zeros(1), np.array([3.0])), [[-1.5], [1.5]])


@pytest.mark.parametrize("formula", ["y ~ x + I(x**2)", "y ~ x * w", "y ~ x + I(lag(x)**2)"])
def test_there_is_no_rate_where_the_outcome_is_not_linear(data, formula):
    with pytest.raises(ValueError, match="no single natural rate"):
        uif.trend(formula, data).fit().natural_rate("x")


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_natural_rate_is_that_of_the_long_run(data, small_sample):
    def fit(terms):
        return uif.trend(f"y ~ {terms}", data, bandwidth=0.15).fit(small_sample=small_sample)

    res = fit("x + lag(x)")
    expected = res.natural_rate("x").to_frame()
    assert_allclose(expected["estimate"], -res.trend / res.params.sum())
    for terms in ("x + diff(x)", "lag(x) + diff(x)", "x + I(x - lag(x))"):
        found = fit(terms).natural_rate("x").to_frame()
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "constant", "weight"),
    [
        ("np.maximum(diff(x), 0)", 0, 0),
        ("np.abs(x - lag(x))", 0, 0),
        ("I(diff(x) ** 2)", 0, 0),
        ("I((diff(x) > 0) * diff(x))", 0, 0),
        ("np.abs(diff(x)):w", 0, 0),
        ("np.exp(diff(x))", 1, 0),
        ("I((lag(x) + lag(x, 2)) / 2)", 0, 1),
        ("I(3 - lag(x) - 2 * lag(x, 2))", 3, -3),
    ],
)
def test_a_term_with_a_steady_state(data, term, constant, weight):
    res = uif.trend(f"y ~ x + {term}", data, bandwidth=0.15).fit()
    rate, slope = res.natural_rate("x", nsims=200).to_frame(), res.params.iloc[1]
    assert_allclose(rate["estimate"], -(res.trend + constant * slope) / (res.params["x"] + weight * slope))
    level = rate["pointwise_upper"].loc[50]
    at = dict(zip(res.params.index, [level, constant + weight * level]))
    outcome = res.band(at=at, grid=[50]).to_frame().iloc[0]
    assert outcome["center"] / outcome["se"] == pytest.approx(stats.t.isf(0.025, rate["df"].loc[50]))


def test_the_rate_of_a_variable_that_enters_only_by_a_sum(data):
    res = uif.trend("y ~ I(x + lag(x))", data).fit(small_sample=False)
    assert_allclose(res.natural_rate("x").to_frame()["estimate"], -res.trend / (2 * res.params.iloc[0]))


@pytest.mark.parametrize("term", ["I(diff(x) + w)", "diff(w):x", "np.abs(lag(x))", "center(np.abs(diff(x)))"])
def test_a_term_without_a_known_steady_state(data, term):
    with pytest.raises(ValueError, match="no single natural rate"):
        uif.trend(f"y ~ x + {term}", data).fit().natural_rate("x")


@pytest.mark.parametrize("make", [pd.Series.shift, pd.Series.diff, lambda x: x.rolling(8).mean()])
def test_a_handmade_lag_beside_a_natural_rate_gets_a_warning(data, make):
    res = uif.trend("y ~ x + w + made", data.assign(made=make(data["x"]))).fit()
    with pytest.warns(uif.InferenceWarning, match="periods of x make up 'made', which"):
        res.natural_rate("x", nsims=200)


def test_a_long_run_rate_ends_where_a_test_of_zero_starts_to_reject(data):
    res = uif.trend("y ~ x + lag(x)", data).fit()
    row = res.natural_rate("x", grid=[50]).to_frame().iloc[0]
    at = dict.fromkeys(["x", "lag(x)"], row["pointwise_upper"])
    outcome = res.band(at=at, grid=[50]).to_frame().iloc[0]
    assert outcome["center"] / outcome["se"] == pytest.approx(stats.t.isf(0.025, row["df"]))
    with pytest.raises(ValueError, match="only the other regressors"):
        res.natural_rate("x", at={"lag(x)": 1})


@pytest.fixture(scope="module")
def weak():
    """A fit whose slope is weak, but whose outcome is far from zero at some dates."""
    res = uif.trend("y ~ x", simulate(slope=0.05), bandwidth=0.15).fit()
    with pytest.warns(uif.InferenceWarning, match="too weak"):
        return res, res.natural_rate("x")


def test_an_unbounded_band_excludes_what_a_test_of_zero_rejects(weak):
    res, band = weak
    frame = band.to_frame()
    assert 0 < frame["excluded_lower"].isna().mean() < 1
    row = frame.loc[50]
    for column in ("excluded_lower", "excluded_upper"):
        outcome = res.band(at={"x": row[column]}, grid=[50], nsims=100).to_frame().iloc[0]
        quantile = stats.t.isf(stats.norm.sf(band.critical_value), row["df"])
        assert abs(outcome["center"]) / outcome["se"] == pytest.approx(quantile)
    assert band.covers(frame["center"].to_numpy())
    assert not band.covers((row["excluded_lower"] + row["excluded_upper"]) / 2)


def test_a_weak_slope_does_not_lower_the_critical_value(weak):
    res, band = weak
    assert band.critical_value == pytest.approx(res.band().critical_value, rel=0.02)


def test_an_unbounded_band_is_drawn_as_what_it_excludes(weak):
    ax = weak[1].plot().axes[0]
    tint, hatched = ax.collections
    assert tint.get_facecolor()[0, 3] == 0
    row = weak[1].to_frame().loc[50]
    middle = (row["excluded_lower"] + row["excluded_upper"]) / 2
    inside = [any(p.contains_point((50, y)) for p in hatched.get_paths()) for y in (middle, row["center"])]
    assert inside == [True, False]
    words = " ".join(ax.texts[0].get_text().split())
    assert "slope of x is too weak" in words and "hatched values are ruled out" in words


def test_the_slope_alone_decides_whether_the_rate_is_bounded():
    """The trend's few degrees of freedom do not count against a slope with a t statistic of 6."""
    macro = sm.datasets.macrodata.load_pandas().data
    res = uif.trend("diff(100 * diff(np.log(cpi), 4), 4) ~ unemp", macro).fit()
    assert np.isfinite(res.natural_rate("unemp", nsims=500).to_frame()).all(axis=None)
