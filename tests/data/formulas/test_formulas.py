"""A formula gives patsy's columns, lags by time within entities, and one set of rows for the whole fit."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel
from unifinf.data.dataset import Dataset

DATA = panel()


def halved(values):
    return values / 2


@pytest.mark.parametrize(
    "terms",
    [
        "C(arm) * w1 + np.log(z)",
        "arm:w1 + I(w2**2)",
        "C(arm, Treatment('b')) + halved(w1)",
        "C(arm, Sum):C(g % 2) + bs(z, df=4)",
        "center(w1) + (z > 0.5)",
    ],
)
def test_linear_terms_equal_patsys(terms):
    sample = Dataset(f"y ~ s(x) + {terms}", DATA).sample()
    theirs = patsy.dmatrix(terms, DATA, return_type="dataframe").drop(columns="Intercept")
    assert sample.control_names == list(theirs.columns)
    assert_allclose(sample.controls.T, theirs, atol=1e-12)
    res = uif.series(f"y ~ s(x, nbins=2) + {terms}", DATA).fit()
    assert_allclose(res.predict(DATA[:4]), res.fittedvalues[:4])


def test_lags_move_by_time_within_entity_before_rows_are_dropped():
    data = DATA[DATA.index % 11 != 5].sample(frac=1, random_state=0).assign(year=lambda d: 1900 + 5 * d["t"])
    options = {"entity": "g", "time": "year", "subset": data["t"] > 9}
    sample = Dataset("diff(y) ~ s(lag(x, 2)) + lead(w1)", data, **options).sample()
    lookup = data.set_index(["g", "t"])

    def moved(name, steps):
        return lookup[name].reindex(list(zip(data["g"], data["t"] + steps))).to_numpy()

    expected = pd.DataFrame({"y": data["y"] - moved("y", -1), "x": moved("x", -2), "w": moved("w1", 1)})[
        data["t"] > 9
    ].dropna()
    assert sample.index.equals(expected.index)
    assert_allclose([sample.y, sample.smooths[0].x[0], sample.controls[0]], expected.T)


def test_incomplete_rows_are_dropped_before_the_knots_are_placed():
    holes = DATA.assign(
        **{name: DATA[name].mask(DATA.index % 20 == k) for k, name in enumerate(["y", "x", "w1", "wt", "g"])}
    )
    fits = [
        uif.series("y ~ s(x) + w1", data, weights="wt").fit("cluster", {"groups": "g"})
        for data in (holes, holes.dropna())
    ]
    assert_allclose(*(np.r_[res.knots, res.params, res.bse] for res in fits))
    assert (
        "75 with missing values" in fits[0].summary().as_text() and "wt (15)" in fits[0].summary().as_text()
    )
    with pytest.raises(ValueError, match="y is missing in 15 of the rows"):
        uif.series("y ~ s(x)", holes, missing="raise").fit()


@pytest.mark.parametrize("term", ["I(z > 0.5)", "z.gt(0.5)", "w1.lt(z)", "z.between(0.2, 0.6)"])
def test_a_comparison_with_a_missing_value_is_missing(term):
    assert uif.series(f"y ~ s(x) + {term}", DATA.assign(z=DATA["z"].mask(DATA.index < 7))).fit().nobs == 293


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2001-01-01", periods=300, freq="MS"), "monthly"),
        (pd.date_range("1901-01-01", periods=300, freq="QS"), "quarterly"),
        (pd.bdate_range("2001-01-01", periods=300), "business daily"),
        (pd.date_range("2001-01-01", periods=300, tz="Europe/Paris"), "daily"),
        (pd.date_range("2001-01-01", periods=300).strftime("%Y-%m-%d"), "daily"),
        (pd.period_range("2001-01", periods=300, freq="M"), "monthly"),
        (pd.period_range("1901Q1", periods=300, freq="Q").astype(str), "quarterly"),
        (np.round(1990 + np.arange(300) / 12, 3), "0.0833333"),
    ],
)
def test_every_way_to_tell_time_gives_the_same_gaps(times, step):
    data = (
        DATA.assign(count=np.arange(300), when=times).drop(index=[40, 41, 100]).sample(frac=1, random_state=0)
    )
    by_count, by_time = (
        uif.series("y ~ s(x, nbins=2) + lag(w1)", data, time=name).fit("HAC", {"maxlags": 3})
        for name in ("count", "when")
    )
    assert by_time.nobs == 294
    assert_allclose(by_time.bse, by_count.bse)
    assert step[:6] in dict(by_time.summary()._facts)["Time Step"]


def test_trading_days_can_be_taken_as_observed():
    days = pd.bdate_range("2001-01-01", periods=310).delete(np.arange(10) * 30)
    assert uif.series("y ~ s(lag(x))", DATA.set_index(days), freq="observed").fit().nobs == 299
    assert uif.series("y ~ s(lag(x))", DATA.set_index(days)).fit().nobs == 290


def test_names_that_need_quoting_or_that_clash():
    clean = uif.series("y ~ s(x) + lag(w1) + diff(w2) + z", DATA).fit()
    s, lag = 3, "unrelated"  # noqa: F841 (the caller's own variables must not get in the way)
    for names, formula in (
        ({"x": "s", "w1": "lag", "w2": "diff", "z": "C"}, "y ~ s(s) + lag(lag) + diff(diff) + C"),
        (
            {"y": "log wage", "x": "a.b", "w1": "coût"},
            "Q('log wage') ~ s(Q('a.b')) + lag(coût) + diff(w2) + z",
        ),
    ):
        assert_allclose(uif.series(formula, DATA.rename(columns=names)).fit().params, clean.params)
    with pytest.raises(ValueError, match=r"Q\('a\.b'\)"):
        uif.series("y ~ s(a.b)", DATA.rename(columns={"x": "a.b"}))


@pytest.mark.parametrize("function", [uif.series, uif.binscatter])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_date_as_x(function, zone):
    dates = pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(np.arange(300), "D")
    res, plain = (
        function("y ~ s(d, nbins=3)", DATA.assign(d=values)).fit() for values in (dates, np.arange(300))
    )
    frame = res.band(deriv=1).to_frame()
    assert_allclose(frame, plain.band(deriv=1).to_frame(), rtol=1e-6)
    assert (frame.index[0], frame.index[-1]) == (dates[0], dates[-1])
    assert res.predict({"d": dates[[7]]}).iloc[0] == pytest.approx(res.fittedvalues.iloc[7])
    assert res.band(reference="2020-03-01", grid=["2020-03-01"]).to_frame()["se"].iloc[0] == 0
    assert (
        isinstance(res.shape_test("increasing").location, pd.Timestamp)
        and res.plot().axes[0].get_xlabel() == "d"
    )
