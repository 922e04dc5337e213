import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.stats.sandwich_covariance import S_hac_simple

import unifinf as uif
from tests import simulated
from unifinf.curves.average_slopes import average_slopes

DATA = simulated.panel()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["g"]}}


def numerical_slopes(res, data, name="x"):
    step = np.where(data[name] > data[name].median(), -1e-7, 1e-7)
    return (res.predict(data.assign(**{name: data[name] + step})) - res.predict(data)) / step


@pytest.mark.parametrize(
    "options",
    [{"cov_type": "HC1"}, {"cov_type": "nonrobust", "use_t": True}, CLUSTERED],
)
def test_a_straight_line_gives_the_coefficient_of_ols(options):
    ours = uif.series("y ~ s(x, degree=1, nbins=1) + w1", DATA, weights="wt").fit(**options).get_margeff()
    ols = smf.wls("y ~ x + w1", DATA, weights=DATA["wt"]).fit(**options)
    expected = [ols.params["x"], ols.bse["x"], ols.tvalues["x"], ols.pvalues["x"], *ols.conf_int().loc["x"]]
    assert_allclose(ours.summary_frame().loc["x"], expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["HC0", "cluster", "HAC"])
def test_the_standard_error_is_that_of_the_influence_function(kind):
    keywords = {"cluster": {"groups": "g", "use_correction": False}, "HAC": {"maxlags": 3}}.get(kind)
    res = uif.series("y ~ s(x, nbins=3) + w1", DATA, weights="wt").fit(kind, keywords, small_sample=False)
    knots, weights = simulated.quantile_knots(DATA["x"], 3), DATA["wt"].to_numpy()
    design = np.column_stack([simulated.splines(DATA["x"], knots, 3), DATA["w1"]])
    derivative = np.column_stack([simulated.splines(DATA["x"], knots, 3, 1), 0 * weights])
    hat = np.linalg.solve(design.T * weights @ design, design.T * weights)
    slopes, shares = derivative @ hat @ DATA["y"], weights / weights.sum()
    influence = shares @ derivative @ hat * res.resid.to_numpy() + shares * (slopes - shares @ slopes)
    sums = np.bincount(DATA["g"], influence) if kind == "cluster" else influence
    variance = S_hac_simple(sums, 3).item() if kind == "HAC" else sums @ sums
    found = res.get_margeff()
    assert_allclose([*found.margeff, *found.margeff_se], [shares @ slopes, np.sqrt(variance)], rtol=1e-8)


def test_without_noise_the_error_is_that_of_a_sample_mean():
    found = uif.series("y ~ s(x, nbins=1)", DATA.assign(y=DATA["x"] ** 2)).fit().get_margeff()
    assert_allclose(found.margeff_se, 2 * DATA["x"].std(ddof=0) / np.sqrt(len(DATA)), rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + s(z) + x:z",
        "s(x, z, nbins=1) + x:z:w1",
        "s(x) + x:C(arm) + I(x**2):w1 + I(x * w2) + I(x > 0.5)",
        "s(x, nbins=2) + s(x, nbins=3):w1 + w2",
    ],
)
def test_every_term_that_reads_the_variable_counts(terms):
    res = uif.series(f"y ~ {terms}", DATA, absorb="t").fit()
    found = res.get_margeff()
    assert_allclose(found.margeff, [numerical_slopes(res, DATA, n).mean() for n in found.names], atol=2e-5)


def test_each_group_has_its_own_average():
    res = uif.series("y ~ s(x, by=arm, nbins=1) + w1", DATA).fit(**CLUSTERED)
    middle = DATA.groupby("arm")["x"].transform("median")
    step = np.where(DATA["x"] > middle, -1e-7, 1e-7)
    slopes = (res.predict(DATA.assign(x=DATA["x"] + step)) - res.predict(DATA)) / step
    assert res.get_margeff().names == ["x:arm[a]", "x:arm[b]", "x:arm[c]"]
    assert_allclose(res.get_margeff().margeff, slopes.groupby(DATA["arm"]).mean(), atol=1e-5)


def test_the_hook_for_a_link_follows_the_chain_rule():
    res = uif.series("y ~ s(x, nbins=1) + w1", DATA).fit()

    def logistic(rows, index):
        p = special.expit(index)
        return p * (1 - p), p * (1 - p) * (1 - 2 * p)

    found = average_slopes(res._fit, res._slope_variables[0], False, logistic)
    expected = logistic(None, res.fittedvalues)[0] * numerical_slopes(res, DATA)
    assert_allclose(found["coef"], expected.mean(), atol=1e-6)


def test_a_binscatter_has_the_slope_of_its_line():
    dots, line = (model("y ~ s(x) + w1", DATA).fit().get_margeff() for model in (uif.binscatter, uif.series))
    pd.testing.assert_frame_equal(dots.summary_frame(), line.summary_frame())
    shared = uif.binscatter("y ~ s(x, nbins=4) + w1", DATA).fit().get_margeff()
    spline = uif.series("y ~ s(x, nbins=4) + w1", DATA).fit().get_margeff()
    pd.testing.assert_frame_equal(shared.summary_frame(), spline.summary_frame())


@pytest.mark.parametrize("method", ["within", "gmm", "iv"])
def test_a_straight_line_in_a_panel_gives_its_coefficient(method):
    data = simulated.panel(entities=120, periods=8)
    res = uif.panel("y ~ s(x, degree=1, nbins=1) + lag(y)", data, entity="g", time="t").fit(method=method)
    contrast = res.t_test(np.array([-1, 1, 0]) / np.ptp(data["x"][data["t"] > 0]))
    found = res.get_margeff()
    assert_allclose([found.margeff, found.margeff_se], [contrast.effect, contrast.sd.ravel()], rtol=1e-7)


def test_it_heads_the_summary_and_shares_a_row_with_a_linear_model():
    res, ols = uif.series("y ~ s(x) + w1", DATA).fit(), smf.ols("y ~ x + w1", DATA).fit()
    slope, text = res.get_margeff().margeff[0], res.summary().as_text()
    assert text.index("Average slope") < text.index(f"{slope:.3f}") < text.index("w1")
    (row,) = (line for line in uif.table([ols, res], tablefmt="text").splitlines() if line.startswith("x "))
    assert f"{ols.params['x']:.3f}" in row and f"{slope:.3f}" in row
    assert_allclose(pickle.loads(pickle.dumps(res)).get_margeff().conf_int(), res.get_margeff().conf_int())


@pytest.mark.parametrize("options", ["degree=0, nbins=5", "basis='wavelet', nbins=8", "basis='legendre'"])
def test_a_curve_without_a_slope_is_left_out_of_the_summary(options):
    res = uif.series(f"y ~ s(x, {options}) + s(z)", DATA).fit(bias_correction=None)
    with pytest.raises(ValueError, match=r"s\(x\) has no slope"):
        res.get_margeff()
    assert res.get_margeff("z").names == res._reported_slopes().names == ["z"]
    assert "Average slope" in res.summary().as_text()


def test_a_slope_that_leaves_out_a_term_warns_and_is_not_tabulated():
    res = uif.series("y ~ s(np.log(x)) + x:w1", DATA).fit()
    with pytest.warns(uif.InferenceWarning, match="held fixed"):
        res.get_margeff()
    assert "Average slope" not in uif.table([res], tests={})
