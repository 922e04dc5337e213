import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel, quantile_knots

DATA = panel()


def test_dots_are_fitted_jointly_with_the_controls():
    res = uif.binscatter("y ~ s(x, nbins=6) + w1", DATA, weights="wt").fit()
    knots = quantile_knots(DATA["x"], 6)
    data = DATA.assign(bin=pd.cut(DATA["x"], knots, labels=False, include_lowest=True))
    theirs = smf.wls("y ~ 0 + C(bin) + w1", data, weights=data["wt"]).fit(cov_type="HC1")
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse])
    assert (res.bin_index == data["bin"]).all()
    dots, held = res.dots, theirs.params["w1"] * np.average(data["w1"], weights=data["wt"])
    assert_allclose(dots["estimate"], theirs.params[:6] + held)
    assert_allclose(
        dots["x"], (data["x"] * data["wt"]).groupby(data["bin"]).sum() / data.groupby("bin")["wt"].sum()
    )
    assert_allclose([dots["left"], dots["right"], dots["nobs"]], [knots[:-1], knots[1:], [50] * 6])


@pytest.mark.parametrize("curve", [(3, 3), (1, 1), (2, 0)])
def test_the_band_is_the_curve_on_the_same_bins(curve):
    res = uif.binscatter("y ~ s(x, nbins=6) + w1", DATA, curve=curve).fit()
    spline = uif.series(f"y ~ s(x, nbins=6, degree={curve[0]}, smoothness={curve[1]}) + w1", DATA).fit(
        bias_correction=None
    )
    ours, theirs = res.band().to_frame(), spline.band().to_frame()
    assert_allclose(ours.drop(columns="estimate"), theirs.drop(columns="estimate"))
    assert ours["estimate"].round(10).nunique() == 6
    at_dots = spline.band(grid=res.dots["x"]).to_frame()
    assert_allclose(res.dots[["lower", "upper"]], at_dots[["pointwise_lower", "pointwise_upper"]])
    slope = res.band(deriv=1).to_frame()
    assert slope["estimate"].equals(slope["center"])


def test_without_correction_the_band_is_the_dots_own():
    res = uif.binscatter("y ~ s(x, nbins=6)", DATA).fit(bias_correction=None)
    assert res.band().to_frame()["center"].nunique() == 6
    with pytest.raises(ValueError, match="needs derivative 1"):
        res.shape_test("increasing")


def test_tests_choose_their_own_bins_only_if_the_dots_did():
    automatic, given = (
        uif.binscatter(f"y ~ s(x{bins}) + w1", DATA).fit() for bins in (", nbins='dpi'", ", nbins=12")
    )
    test = automatic.shape_test("increasing")
    assert test.nbins == uif.select_nbins("y ~ s(x) + w1", DATA, deriv=1).dpi != automatic.nbins
    assert "chose its own bins" in test.summary().as_text()
    assert (
        automatic.spec_test("linear").statistic
        == uif.series("y ~ s(x, nbins='dpi') + w1", DATA).fit().spec_test("linear").statistic
    )
    assert automatic.sup_t_test().nbins == automatic.nbins and given.shape_test("increasing").nbins == 12


def test_few_values_get_a_bin_each():
    with pytest.warns(uif.DataWarning, match="only 12 distinct values"):
        uif.binscatter("y ~ s(g, nbins='dpi')", DATA).fit()
    res = uif.binscatter("y ~ s(g)", DATA).fit()
    assert "12 (one per value)" in res.summary().as_text()
    assert_allclose(res.dots[["x", "estimate"]], DATA.groupby("g")["y"].mean().reset_index())
    assert res.band().to_frame().index.tolist() == list(range(12))
    assert res.spec_test("constant").nbins == 12


def test_a_mass_point():
    data = DATA.assign(x=np.maximum(DATA["x"], 0.4))
    with pytest.warns(uif.DataWarning, match="10 bins became"):
        res = uif.binscatter("y ~ s(x, nbins=10)", data).fit()
    assert res.dots["nobs"].sum() == 300 and np.isfinite(res.band().to_frame()["upper"]).all()


@pytest.mark.parametrize("rhs", ["s(disea, nbins='dpi')", "s(disea, nbins=18)", "s(disea, nbins=40)"])
def test_a_spline_does_not_swing_between_heaped_values(rhs):
    data = sm.datasets.randhie.load_pandas().data  # 31 values, most rows on a dozen of them
    with pytest.warns(uif.DataWarning):
        res = uif.binscatter(f"mdvis ~ {rhs}", data).fit()
    frame = res.band(trim=0.02).to_frame()
    assert frame["center"].between(0, 10).all() and frame["se"].between(0.01, 2).all()
    assert np.isfinite(res.sup_t_test().statistic)


def test_groups():
    res = uif.binscatter("y ~ s(x, by=arm, nbins=4)", DATA).fit()
    assert_allclose(res.dots["estimate"], DATA.groupby(["arm", res.bin_index])["y"].mean())


def test_figure():
    res = uif.binscatter("y ~ s(x, nbins=6) + w1", DATA).fit()
    ax = res.plot(polynomial=2, intervals=True).axes[0]
    assert any(np.array_equal(c.get_offsets(), res.dots[["x", "estimate"]]) for c in ax.collections)
    x, y = next(line for line in ax.lines if "polynomial" in line.get_label()).get_data()
    theirs = smf.ols("y ~ x + I(x**2) + w1", DATA).fit()
    assert_allclose(y, theirs.predict(pd.DataFrame({"x": x, "w1": DATA["w1"].mean()})))


@pytest.mark.parametrize(
    ("formula", "curve", "message"),
    [
        ("y ~ s(x, z)", (3, 3), "in one variable"),
        ("y ~ s(x)", 3, "must be a pair"),
        ("y ~ s(x)", (1, 2), "smoothness above"),
    ],
)
def test_bad_models(formula, curve, message):
    with pytest.raises(ValueError, match=message):
        uif.binscatter(formula, DATA, curve=curve)
