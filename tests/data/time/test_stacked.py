"""Lags stay within an entity and run forwards, or the user is told."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel
from unifinf.data.dataset import Dataset

PANEL = panel().rename(columns={"g": "firm", "t": "year"})
SHUFFLED = PANEL.sample(frac=1, random_state=0)
SERIES = PANEL[["y", "x", "w1"]].assign(date=pd.date_range("1990-01-01", periods=300, freq="MS"))
METHODS = ["shift()", "shift(-2)", "diff(periods=2)", "pct_change()", "rolling(3).mean()", "cumsum()"]


@pytest.mark.parametrize("method", [*METHODS, "shift(1, fill_value=0)", "shift().rolling(2).sum()"])
def test_pandas_methods_work_within_entities_in_time_order(method):
    expected = PANEL.groupby("firm")["w1"].transform(lambda w: eval(f"w.{method}", {"w": w})).dropna()
    sample = Dataset(f"y ~ s(x) + w1.{method}", SHUFFLED, entity="firm", time="year").sample()
    assert_allclose(pd.Series(sample.controls[0], sample.index).sort_index(), expected)


@pytest.mark.parametrize("method", METHODS)
def test_one_series_moves_by_its_rows_oldest_first(method):
    data = SERIES.drop(index=[20, 21])
    sample = Dataset(f"y ~ s(x) + w1.{method}", data[::-1], time="date").sample()
    assert_allclose(sample.controls[0, ::-1], eval(f"w.{method}", {"w": data["w1"]}).dropna())


def test_shift_in_a_panel_is_lag_also_on_new_data():
    data = SHUFFLED.drop(index=[5, 40])
    ours, same = (
        uif.panel(f"y ~ {term} + w1", data, entity="firm", time="year").fit()
        for term in ("y.shift(1)", "lag(y)")
    )
    assert_allclose([ours.params, ours.bse], [same.params, same.bse])
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(data), same.predict(data))


def test_the_users_own_groups_follow_time():
    sample = Dataset("y ~ s(x) + w1.groupby(firm).shift()", SHUFFLED, time="year").sample()
    expected = PANEL.groupby("firm")["w1"].shift().dropna()
    assert_allclose(pd.Series(sample.controls[0], sample.index).sort_index(), expected)
    assert_allclose(Dataset("y ~ s(x) + w1.groupby(firm).shift()", PANEL).sample().controls[0], expected)


@pytest.mark.parametrize(("bar", "absorb"), [("", "firm"), ("| year + firm", None)])
def test_an_absorbed_effect_is_the_entity_if_times_repeat(bar, absorb):
    formula = f"y ~ s(x, nbins=2) + lag(w1) {bar}"
    ours = uif.series(formula, SHUFFLED, absorb=absorb, time="year").fit()
    same = uif.series(formula, PANEL, absorb=absorb, time="year", entity="firm").fit()
    assert_allclose(ours.params, same.params)


@pytest.mark.parametrize("term", ["lag(w1)", "w1.shift()"])
@pytest.mark.parametrize(
    ("more", "options", "fit"),
    [("", {"absorb": "firm"}, ()), ("", {}, ("cluster", {"groups": "firm"})), ("+ C(firm)", {}, ())],
)
def test_lags_by_row_warn_of_an_entity_that_is_named_elsewhere(term, more, options, fit):
    with pytest.warns(uif.DataWarning, match=r"cross from one (C\()?firm"):
        uif.series(f"y ~ s(x) + {term} {more}", PANEL.drop(columns="year"), **options).fit(*fit)


@pytest.mark.parametrize(
    "dates",
    [
        SERIES["date"],
        SERIES["date"].dt.to_period("M"),
        SERIES["date"].dt.strftime("%Y-%m-%d"),
        SERIES["date"].dt.strftime("%d/%m/%Y"),
        SERIES["date"].dt.year,
    ],
)
def test_a_date_column_that_falls_or_starts_again(dates):
    data = SERIES.assign(date=dates)
    assert uif.series("y ~ s(x) + lag(w1)", data).fit().nobs == 299
    with pytest.warns(uif.DataWarning, match="date falls from row to row"):
        uif.series("y ~ s(x) + lag(w1)", data[::-1]).fit()
    with pytest.warns(uif.DataWarning, match="date goes back in time"):
        uif.series("y ~ s(x, nbins=2) + lag(w1)", pd.concat([data, data])).fit()


def test_one_series_with_seasons_regimes_or_other_dates_is_quiet():
    data = SERIES.assign(month=SERIES["date"].dt.month, regime=np.arange(300) // 100)
    for frame in (data.assign(due=data["date"][::-1].to_numpy()), data.drop(columns="date")):
        assert uif.series("y ~ s(x) + lag(w1) + C(regime)", frame, absorb="month").fit().nobs == 299


def test_an_unknown_function_of_neighbouring_rows_in_a_panel():
    with pytest.warns(uif.DataWarning, match=r"np.roll\(w1, 1\) reads neighbouring rows"):
        uif.series("y ~ s(x) + np.roll(w1, 1)", PANEL, entity="firm", time="year").fit()


def test_a_shift_inside_the_users_own_function_needs_sorted_rows():
    formula = "y ~ s(x) + w1.groupby(firm).transform(lambda w: w.shift())"
    for options in ({}, {"time": "year"}, {"time": "year", "entity": "firm"}):
        assert uif.series(formula, PANEL, **options).fit().nobs == 288
        with pytest.warns(uif.DataWarning, match="reads neighbouring rows|falls from row to row"):
            uif.series(formula, PANEL[::-1], **options).fit()


@pytest.mark.parametrize("steps", ["range(1, 4)", "[1, 2, 3]", "k=lags", "np.arange(1, 4)"])
def test_several_lags_at_once(steps):
    lags = (1, 2, 3)  # noqa: F841 (the formula reads it)
    ours = uif.series(f"y ~ s(x, nbins=2) + lag(w1, {steps})", SERIES, time="date").fit()
    same = uif.series("y ~ s(x, nbins=2) + lag(w1, 1) + lag(w1, 2) + lag(w1, 3)", SERIES, time="date").fit()
    pd.testing.assert_series_equal(ours.params, same.params)
    assert_allclose(ours.predict(SERIES)[3:], same.fittedvalues)


@pytest.mark.parametrize(
    "freq",
    [
        *(pd.offsets.MonthEnd(), pd.offsets.QuarterBegin(), pd.offsets.YearEnd(), pd.offsets.BMonthEnd()),
        *(pd.offsets.SemiMonthEnd(), pd.offsets.BusinessHour(), pd.offsets.Week(weekday=4)),
        *(pd.DateOffset(months=3), pd.DateOffset(years=1), pd.DateOffset(weeks=2), pd.DateOffset(hours=6)),
        *(pd.DateOffset(), pd.DateOffset(months=1, days=1), pd.offsets.BusinessHour(start="08:00")),
    ],
    ids=str,
)
@pytest.mark.parametrize("direction", [1, -1])
def test_every_frequency_of_an_index_in_either_direction(freq, direction):
    data = SERIES[:120].drop(columns="date")
    dated = data.set_axis(pd.date_range("1950-01-02 09:00", periods=120, freq=freq))[::direction]
    ours, same = (uif.series("y ~ s(x, nbins=2) + lag(w1)", each).fit() for each in (dated, data))
    assert_allclose(ours.params, same.params)
    assert_allclose(ours.predict(dated).dropna(), ours.fittedvalues)
