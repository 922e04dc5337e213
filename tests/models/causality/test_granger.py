import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tsa.stattools import grangercausalitytests

import unifinf as uif


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120, 3)), columns=["x", "y", "w"])
    data["d"] = (rng.random(120) < 0.3).astype(float)
    data["y"] += 0.5 * data["d"].shift(2, fill_value=0)
    return data.assign(quarter=np.arange(120) % 4, t=np.arange(120))


def fit(data, **options):
    return uif.causality("d ~ lag(x)", data, **({"outcome": "y"} | options)).fit(nsims=19)


def test_default_is_statsmodels_granger_test(data):
    statistic, pvalue, df_denom, df_num = grangercausalitytests(data[["y", "d"]], [3])[3][0]["ssr_ftest"]
    test = fit(data).granger_test(3)
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue))
    assert (test.df_num, test.df_denom, test.nobs) == (df_num, df_denom, 117)


def test_controls_subset_gaps_and_the_robust_f_agree_with_ols(data):
    data.loc[60] = np.nan
    data.loc[80, "w"] = np.nan
    shuffled = data.drop(index=60).sample(frac=1, random_state=0)
    res = fit(shuffled, time="t", subset=shuffled["t"] >= 10)
    test = res.granger_test(3, outcome_lags=2, lagged="x", controls="C(quarter) + lag(w)")
    lags = {f"{name}{k}": data[name].shift(k) for name in "dxyw" for k in (1, 2, 3)}
    model = smf.ols(
        "y ~ d1 + d2 + d3 + y1 + y2 + x1 + x2 + C(quarter) + w1", data.assign(**lags)[10:].dropna(subset="t")
    )
    for prefix, cov_type in (("", "nonrobust"), ("robust_", "HC1")):
        ols = model.fit(cov_type=cov_type, use_t=True)
        expected = ols.f_test("d1 = 0, d2 = 0, d3 = 0")
        assert getattr(test, f"{prefix}statistic") == pytest.approx(expected.fvalue)
        assert getattr(test, f"{prefix}pvalue") == pytest.approx(expected.pvalue)
        table = pd.concat([ols.params, ols.bse, ols.pvalues], axis=1).loc[["d1", "d2", "d3"]]
        np.testing.assert_allclose(test.to_frame()[["coef", f"{prefix}se", f"{prefix}pvalue"]], table)
        assert f"{expected.fvalue:.3f}" in test.summary().as_latex()
    assert (test.nobs, test.rsquared) == pytest.approx((ols.nobs, ols.rsquared))


def test_table_3_column_1(real_data):
    monthly = real_data("us_macro_monthly.csv", parse_dates=["date"])
    data = monthly.groupby(monthly["date"].dt.to_period("Q"))[["IPB50001N"]].mean()
    dates = real_data("romer_dates.csv", parse_dates=["date"])["date"].dt.to_period("Q")
    data = data.assign(romer=data.index.isin(dates), quarter=data.index.quarter, year=data.index.year)
    model = uif.causality(
        "romer ~ 1", data, outcome="diff(np.log(IPB50001N))", subset=data["year"].between(1952, 1991)
    )
    test = model.fit(nsims=19).granger_test(12, outcome_lags=8, controls="C(quarter)")
    assert test.nobs == 160
    assert test.statistic == pytest.approx(
        2.34, abs=0.005
    )  # printed: 2.42, on an earlier vintage of the data
    assert test.statistic > test.critical_value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "at least 1"),
        ({"lags": 60}, "fewer lags"),
        ({"lags": 119, "controls": "w"}, "fewer lags"),
        ({"outcome": "w"}, "outcome='w' is not one of 'y'"),
        ({"lagged": "d"}, "'lag\\(d, 1\\)' is constant or a combination"),
        ({"lagged": "x / d"}, "infinite"),
        ({"controls": "y"}, "exactly"),
        ({"controls": "s(w)"}, "linear terms"),
        ({"controls": "ww"}, "Did you mean 'w'"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data).granger_test(**options)


def test_several_outcomes_need_a_choice(data):
    res = fit(data, outcome=["w", "y"])
    assert res.granger_test(outcome="y").statistic == fit(data).granger_test().statistic
    with pytest.raises(ValueError, match="one of 'w', 'y'"):
        res.granger_test()


def test_loaded_results_say_that_they_lack_other_columns(data):
    with pytest.raises(ValueError, match="Fit the model again"):
        pickle.loads(pickle.dumps(fit(data))).granger_test(controls="w")


def test_a_singular_robust_covariance_gives_nan_and_a_warning(data):
    # Lags 1 and 3 are each 1 in a single period that has the outcome, and fit it exactly.
    data["d"] = data["t"].isin([10, 20, 30, 80])
    data.loc[11:35, "y"] = np.nan
    data.loc[[12, 22, 32], "y"] = [1, 2, 4]
    with pytest.warns(uif.InferenceWarning, match="robust F is NaN"):
        test = fit(data, leads=2).granger_test(3, outcome_lags=0)
    assert np.isnan(test.robust_pvalue)
