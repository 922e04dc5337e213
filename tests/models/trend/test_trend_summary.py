"""The summary's test of a constant trend, and its average slopes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.models.trend.trends import N, simulate


def slopes(res):
    """The unit of the table, and its row for the whole sample."""
    text = res.summary().as_text()
    row = re.search("whole sample(.*)", text)[1]
    return re.search(r"trend, per (.*) \(", text)[1], np.array(row.split(), dtype=float)


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_summary_tests_that_the_trend_is_constant(small_sample):
    res = uif.trend("y ~ x", simulate(trend=np.zeros_like)).fit(small_sample=small_sample)
    shown = re.search(r"the trend is constant +(\S+)", res.summary().as_text())[1]
    assert shown == f"{res.spec_test('constant').pvalue:.3f}"


@pytest.mark.parametrize(
    ("times", "unit", "periods"),
    [
        (pd.date_range("1990", periods=N, freq="MS"), "year", 12),
        (pd.date_range("1990", periods=N, freq="7D"), "year", 365.25 / 7),
        (pd.date_range("1990", periods=N, freq="60min"), "time step", 1),
        (pd.period_range("1960Q1", periods=N, freq="Q"), "quarter", 1),
        (pd.Index(1950 + np.arange(N) / 4), "year", 4),
    ],
)
def test_slopes_are_per_year_or_per_period(times, unit, periods):
    data = simulate(trend=lambda t: 0.5 * N * t).assign(year=times)
    res = uif.trend("y ~ x", data, time="year").fit()
    found, row = slopes(res)
    assert found == unit and "per day" not in res.summary().as_text()
    assert row[0] == pytest.approx(0.5 * periods, rel=0.01)


def test_the_average_slope_is_the_change_in_the_band(res):
    change = res.band(reference=0, grid=[N - 1]).to_frame().iloc[0] / (N - 1)
    row = slopes(res)[1]
    assert row[2] == pytest.approx(change["center"] / change["se"], abs=1e-3)
    assert_allclose(row[[0, 4, 5]], change[["center", "pointwise_lower", "pointwise_upper"]], atol=5e-4)


def test_a_doubt_about_the_test_is_a_note_and_not_a_warning():
    res = uif.trend("y ~ x", simulate(2000, rho=1), bandwidth=0.2).fit()
    assert "too persistent" in res.summary().as_text()


@pytest.mark.parametrize("step, span", [(1.0, "1871 to 1970"), (0.25, "1871 to 1895.75")])
def test_years_stored_as_floats_print_as_years(step, span):
    data = {"year": 1871 + step * np.arange(100), "y": np.random.default_rng(0).normal(size=100)}
    assert f" {span} " in uif.trend("y ~ 1", data, time="year").fit().summary().as_text()
