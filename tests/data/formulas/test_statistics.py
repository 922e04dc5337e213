"""What a formula learns from the sample, such as a mean or ranks, is not learned again from new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats.mstats import winsorize  # noqa: F401 (the formulas read it)

import unifinf as uif
from tests.simulated import survey

DATA = survey()
RATES = pd.Series({"c": 2.0, "a": 1.0, "b": 4.0})
BY_ROW = pd.Series(np.arange(600.0) ** 2)[::-1]


def demeaned(values, groups=None):
    return values - (values.mean() if groups is None else values.groupby(groups).transform("mean"))


def capped(values):
    return np.minimum(values, np.quantile(values, 0.995))


def imputed(values):
    return values.fillna(values.median())


@pytest.mark.parametrize(
    "term",
    [
        "I(w - w.mean())",
        "I((w - np.mean(w)) / w.std())",
        "I(w - DATA.w.mean())",
        "I(w - w[g == 'a'].mean())",
        "I(w > w.median())",
        "I(w / max(age))",
        "w.clip(*w.quantile([0.05, 0.95]))",
        "np.clip(w, np.percentile(w, 1), None)",
        "winsorize(w, 0.05)",
        "w.rank(pct=True)",
        "I(age.rank() / len(age))",
        "stats.rankdata(w.values)",
        "stats.zscore(np.log(age))",
        "pd.qcut(w, 4)",
        "C(pd.qcut(w, 3, labels=False))",
        "pd.cut(age, 3)",
        "I(w - w.groupby(firm).transform('mean'))",
        "firm.map(w.groupby(firm).mean())",
        "w.groupby(g).rank()",
        "g.astype('category').cat.codes",
        "I(pd.factorize(g)[0])",
        "demeaned(w)",
        "demeaned(w, firm)",
        "capped(w)",
        "imputed(w.mask(w > 1))",
        "center(w.rank())",
        "bs(w, knots=w.quantile([0.3, 0.6]))",
        "np.maximum(w, np.zeros(len(w)))",
        "g.map(RATES)",
    ],
)
def test_a_few_of_the_fits_rows_get_their_fitted_values(term):
    res = uif.series(f"y ~ s(x, nbins=1) + {term}", DATA).fit()
    if "winsorize" not in term:  # patsy takes no masked array
        assert res.ssr == pytest.approx(smf.ols(f"y ~ x + I(x**2) + I(x**3) + {term}", DATA).fit().ssr)
    loaded = pickle.loads(pickle.dumps(res))
    for rows in ([DATA["w"].idxmax()], [5, 3, 3], DATA.index[DATA["g"] == "c"]):
        assert_allclose(loaded.predict(DATA.loc[rows]), res.fittedvalues[rows], atol=1e-9)


@pytest.mark.parametrize("term", ["I(w - w.mean())", "stats.zscore(w)", "demeaned(w)"])
@pytest.mark.parametrize("value", [0.123, 9])
def test_centring_by_hand_moves_nothing(term, value):
    ours, plain = (uif.series(f"y ~ s(x, nbins=2) + {each}", DATA).fit() for each in (term, "w"))
    assert_allclose(*(res.band(grid=3, at={"w": value}).to_frame() for res in (ours, plain)), rtol=1e-6)
    assert_allclose(*(res.predict({"x": [0.5], "w": [value]}) for res in (ours, plain)))


def test_the_variable_of_a_curve_may_be_a_statistic():
    ours, plain = (uif.series(f"y ~ s({x}, nbins=3)", DATA).fit() for x in ("x - x.mean()", "x"))
    assert_allclose(*(res.predict({"x": [0.2, 0.3]}) for res in (ours, plain)))


def test_values_that_the_sample_lacks():
    new = pd.DataFrame({"x": 0.5, "w": [0.1234, 50], "firm": 3})

    def controls(term):
        res = uif.series(f"y ~ s(x, nbins=1) + {term}", DATA).fit()
        return res._new_rows(new).controls

    assert_allclose(controls("winsorize(w, 0.05)")[0], [0.1234, np.sort(DATA["w"])[-31]])
    assert_allclose(controls("pd.qcut(w, 4)").T, [[0, 1, 0], [0, 0, 1]])
    with pytest.warns(uif.DataWarning, match="nearest values in the sample"):
        ranks = controls("w.rank()")[0]
    assert_allclose(ranks, [stats.percentileofscore(DATA["w"], 0.1234) * 6 + 0.5, 600], atol=0.5)
    with pytest.warns(uif.DataWarning, match="never saw, so there it is missing"):
        assert np.isnan(controls("demeaned(w, firm)")).all()


def test_the_whole_data_predict_also_in_rows_that_were_dropped():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 50 == 1), v=demeaned(DATA["w"], DATA["firm"]))
    ours, plain = (uif.series(f"y ~ s(age, nbins=1) + {t}", data).fit() for t in ("demeaned(w, firm)", "v"))
    assert_allclose(ours.predict(data), plain.predict(data))


@pytest.mark.parametrize("term", ["w.cumsum()", "np.cumsum(w)", "w.ewm(alpha=0.1).mean()"])
def test_a_running_total_needs_the_data_from_their_start(term):
    res = uif.series(f"y ~ s(age, nbins=1) + {term}", DATA[:500].drop(columns="year")).fit()
    assert_allclose(res.predict(DATA)[:500], res.fittedvalues)
    with pytest.warns(uif.DataWarning, match="starts afresh"):
        res.predict(DATA[10:20])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("RATES[g]", DATA["g"].map(RATES)),
        ("RATES.loc[g].values", DATA["g"].map(RATES)),
        ("I(w * RATES['b'])", 4 * DATA["w"]),
        ("g.isin(RATES.index[:1])", DATA["g"] == "c"),
        ("age.map(BY_ROW)", DATA["age"] ** 2),
        ("BY_ROW[age]", DATA["age"] ** 2),
        ("I(w * RATES.mean())", DATA["w"] * 7 / 3),
    ],
)
def test_a_series_may_be_a_lookup_table(term, expected):
    res = pickle.loads(pickle.dumps(uif.series(f"y ~ s(x, nbins=1) + {term}", DATA).fit()))
    assert_allclose(res.model.exog[:, -1], expected)
    assert_allclose(res.predict(DATA[:3]), res.fittedvalues[:3])


@pytest.mark.parametrize(
    "term",
    ["bs(w, df=4)", "bs(w, df=4, upper_bound=2)", "cr(w, df=4, constraints='center')", "standardize(w)"],
)
def test_a_spline_is_fitted_on_the_rows_that_are_kept(term):
    data = DATA.assign(y=DATA["y"].mask(DATA["w"] > 2))
    res = uif.series(f"y ~ s(x, nbins=1) + {term}", data, subset=data["w"] > -2).fit()
    theirs = smf.ols(f"y ~ x + I(x**2) + I(x**3) + {term}", data.query("-2 < w <= 2")).fit()
    assert_allclose(res.fittedvalues, theirs.fittedvalues)


def test_a_spline_is_not_extrapolated_and_covers_its_lags():
    res = uif.series("y ~ s(x, nbins=1) + bs(w, df=4)", DATA).fit()
    with pytest.warns(uif.DataWarning, match="not extrapolated"):
        assert res.predict({"x": [0.5, 0.5], "w": [0, 9]}).isna().tolist() == [False, True]
    data = DATA.assign(w=DATA["w"].mask(DATA.index == 0, 9)).drop(columns="year")
    assert uif.series("y ~ s(x, nbins=1) + lag(bs(w, df=4))", data).fit().nobs == 599


def test_a_null_that_reads_the_whole_column_is_not_taken_again_on_the_grid():
    res = uif.series("y ~ s(x)", DATA).fit(small_sample=False)
    with pytest.raises(ValueError, match="cannot be evaluated on a grid"):
        res.spec_test("I(x - x.mean())")
