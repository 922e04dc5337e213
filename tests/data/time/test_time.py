"""Time is read from any dtype or index, and a step that looks wrong gets a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel

DATA = panel()
LAGGED = "y ~ s(x, degree=1, nbins=1) + lag(y)"
MONTHS = pd.date_range("1990-01-01", periods=300, freq="MS", name="date")
QUARTERS = pd.period_range("1950Q1", periods=300, freq="Q")
SERIES = smf.ols("y ~ x + y.shift()", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
PANEL = smf.ols("y ~ x + last", DATA.assign(last=DATA.groupby("g")["y"].shift())).fit()

INDEXES = {
    "arrow": lambda: MONTHS.astype(pd.ArrowDtype(pytest.importorskip("pyarrow").timestamp("us"))),
    "date objects": lambda: pd.Index(MONTHS.date),
    "text": lambda: MONTHS.strftime("%Y-%m-%d"),
    "quarters as text": lambda: QUARTERS.astype(str),
    "categories": lambda: pd.CategoricalIndex(MONTHS),
    "a level": lambda: pd.MultiIndex.from_product([["US"], MONTHS]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_of_dates_gives_the_order(name):
    data = DATA.set_axis(INDEXES[name]()).sample(frac=1, random_state=0)
    res = uif.series(LAGGED, data).fit("HAC", {"maxlags": 2})
    assert_allclose([res.params.iloc[-1], res.bse.iloc[-1]], [SERIES.params.iloc[-1], SERIES.bse.iloc[-1]])
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


@pytest.mark.parametrize("name", ["arrow", "text"])
def test_dask_reads_such_an_index_alike(name):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.set_axis(INDEXES[name]()).drop(index=INDEXES[name]()[[40, 41, 100]])
    lazy, eager = (
        uif.series("y ~ s(x, nbins=2)", each).fit("HAC", {"maxlags": 2})
        for each in (dd.from_pandas(data, 3), data)
    )
    assert_allclose(lazy.bse, eager.bse)
    assert "monthly" in lazy.summary().as_text()


def test_an_index_of_unclear_dates_is_refused_where_time_matters():
    data = DATA.set_axis(MONTHS.strftime("%d/%m/%Y"))
    assert uif.series("y ~ s(x)", data).fit().nobs == 300
    with pytest.raises(ValueError, match="date holds the text '01/01/1990'"):
        uif.series(LAGGED, data)


def test_a_stack_of_series_is_not_taken_for_one():
    dated = DATA.assign(date=MONTHS[DATA["t"]]).set_index(["g", "date"])
    for data in (dated, DATA.set_index(["g", "t"])):
        res = uif.series(LAGGED, data.sample(frac=1, random_state=0), entity="g").fit()
        assert res.params["lag(y)"] == pytest.approx(PANEL.params["last"])
    with pytest.raises(ValueError, match="pass entity="):
        uif.series(LAGGED, dated)
    with pytest.raises(ValueError, match="one series"):
        uif.trend("y ~ 1", dated).fit()
    with pytest.warns(uif.DataWarning, match=r"MultiIndex \('g', 't'\)"):
        uif.series(LAGGED, DATA.set_index(["g", "t"]))


def test_an_index_of_years_out_of_order_is_warned_of():
    data = DATA.set_axis(pd.Index(1700 + np.arange(300), name="year"))
    uif.series(LAGGED, data)
    with pytest.warns(uif.DataWarning, match="time='year'"):
        uif.series(LAGGED, data[::-1])


def test_the_summary_says_when_row_order_is_time():
    assert "row order" in uif.series(LAGGED, DATA).fit().summary().as_text()
    assert "row order" in uif.series("y ~ s(x)", DATA).fit("HAC").summary().as_text()
    assert "row order" not in uif.series("y ~ s(x)", DATA).fit().summary().as_text()


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (QUARTERS.year * 10 + QUARTERS.quarter, "coded as yyyyq"),
        (QUARTERS.year + QUARTERS.quarter / 10, "coded as yyyy.q"),
        (MONTHS.year * 100 + MONTHS.month, "coded as yyyymm"),
        (pd.date_range("1990-01-02", periods=300).strftime("%Y%m%d").astype(int), "coded as yyyymmdd"),
        (pd.bdate_range("2020-01-01", periods=300, tz="Asia/Tokyo").tz_convert("UTC"), "every 5.*tz_convert"),
    ],
)
def test_gaps_that_come_from_the_coding_are_warned_of(times, words):
    data = DATA.assign(when=times)
    with pytest.warns(uif.DataWarning, match=f"{words}.*freq='observed'"):
        uif.series(LAGGED, data, time="when").fit()
    with pytest.warns(uif.DataWarning, match=words):
        uif.series("y ~ s(x)", data).fit("HAC", {"time": "when"})
    uif.series("y ~ s(x)", data, time="when").fit()  # the step does not matter here
    res = uif.series(LAGGED, data, time="when", freq="observed").fit()
    assert res.params["lag(y)"] == pytest.approx(SERIES.params.iloc[-1])


def test_gaps_that_cost_many_rows_are_warned_of():
    times = np.random.default_rng(0).integers(1, 3, 300).cumsum()
    with pytest.warns(uif.DataWarning, match="of the periods empty"):
        uif.series(LAGGED, DATA, time=times).fit()
    assert uif.series(LAGGED, DATA, time=times, freq=1).fit().nobs == (np.diff(times) == 1).sum()
    assert uif.series("y ~ s(x)", DATA, time=times).fit("HAC").nobs == 300


def test_messages_about_staggered_panels_give_the_step():
    data = DATA.assign(year=1950 + 2 * DATA["t"] + DATA["g"] % 2)
    with pytest.raises(ValueError, match=r"No rows.*year is taken to be 1.*typically 2 steps.*time="):
        uif.panel("y ~ lag(y)", data, entity="g", time="year").fit()
    mostly = data.assign(year=data["year"].where(data["g"] > 3, 1950 + data["t"]))
    with pytest.warns(uif.DataWarning, match="successive rows of one g"):
        uif.series(LAGGED, mostly, entity="g", time="year").fit()


def test_time_as_digits_or_as_categories():
    def slope(time):
        return uif.series(LAGGED, DATA[::-1], entity="g", time=time).fit().params["lag(y)"]

    years = (1950 + 5 * DATA["t"]).astype(str)
    assert slope(years) == slope(years.astype("category")) == pytest.approx(PANEL.params["last"])
    waves = DATA["t"].astype("category").cat.rename_categories("wave {}".format).cat.as_ordered()
    count = DATA["t"].nunique()
    with pytest.raises(ValueError, match=rf"rename_categories\(range\({count}\)\)"):
        slope(waves)
    assert slope(waves.cat.rename_categories(range(count))) == slope(years)


def test_missing_raise_allows_lags_that_fall_outside_the_data():
    def fit(data):
        formula = "diff(y) ~ s(lag(diff(x), k=2), nbins=1) + lead(w1)"
        return uif.series(formula, data, entity="g", time="t", missing="raise").fit()

    assert fit(DATA).nobs == 300 - 4 * DATA["g"].nunique()
    with pytest.raises(ValueError, match=r"lead\(w1\) is missing in 1 of the rows, first at the index 4"):
        fit(DATA.assign(w1=DATA["w1"].mask(DATA.index == 5)))


def test_new_dates_are_never_guessed_at():
    data = DATA.assign(date=MONTHS)
    res = uif.series("y ~ s(date, nbins=2)", data).fit()
    for clear in ("2000-02-01", "1 Feb 2000", "20000201"):
        assert res.predict({"date": [clear]}).iloc[0] == pytest.approx(res.fittedvalues.iloc[121])
    for attempt in (
        lambda: res.predict({"date": ["01/02/2000"]}),
        lambda: res.band(grid=["01/02/2000"]),
        lambda: uif.series("y ~ s(x) + I(date > '01/02/2000')", data),
    ):
        with pytest.raises(ValueError, match="'01/02/2000', which is not a date in year-month-day order"):
            attempt()


BACKWARDS = DATA.assign(firm=DATA["g"].map("firm {}".format)).set_index(["g", "t"]).iloc[::-1]


@pytest.mark.parametrize("entity", ["firm", BACKWARDS["firm"].to_numpy()], ids=["column", "array"])
def test_the_entitys_level_is_known_by_its_groups(entity):
    for frame in (BACKWARDS, BACKWARDS.swaplevel()):
        found = uif.series(LAGGED, frame, entity=entity).fit().params["lag(y)"]
        assert found == pytest.approx(PANEL.params["last"])


def test_an_index_that_contradicts_the_rows_within_entities_gets_a_warning():
    for frame in (BACKWARDS.rename_axis([None, None]), BACKWARDS.assign(one=1).set_index("one", append=True)):
        with pytest.warns(uif.DataWarning, match="even steps within each entity"):
            uif.series(LAGGED, frame, entity="firm").fit()
        found = uif.series(LAGGED, frame.iloc[::-1], entity="firm").fit().params["lag(y)"]
        assert found == pytest.approx(PANEL.params["last"])


def test_a_year_and_a_quarter_in_the_index_are_read_together():
    frame = DATA.assign(year=DATA["t"] // 4, quarter=DATA["t"] % 4).set_index(["g", "year", "quarter"])
    assert uif.series(LAGGED, frame, entity="g").fit().params["lag(y)"] == pytest.approx(PANEL.params["last"])
    with pytest.warns(uif.DataWarning, match="even steps within each entity"):
        uif.series(LAGGED, frame.iloc[::-1], entity="g").fit()
