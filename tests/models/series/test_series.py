import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import dense_design, panel, quantile_knots, splines

DATA = panel()
FORMULA = "y ~ s(x, nbins=4) + w1 + w2"


def test_tssreg():
    """Li, Liao and Gao's procedure, transcribed."""
    model = uif.series("y ~ s(x, basis='legendre', degree=5) + w1", DATA)
    res = model.fit("HAC", {"maxlags": 4, "use_correction": True}, use_t=True, small_sample=False)
    polynomials = legvander(2 * DATA["x"].rank() / 300 - 1, 5)
    theirs = sm.OLS(DATA["y"].to_numpy(), np.c_[polynomials, DATA["w1"]]).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": True}, use_t=True
    )
    assert_allclose(
        [res.params, res.bse, res.pvalues], [theirs.params, theirs.bse, theirs.pvalues], rtol=1e-7
    )
    se = np.sqrt(np.einsum("ij,jk,ik->i", polynomials, theirs.cov_params()[:6, :6], polynomials))
    test = res.sup_t_test(grid=DATA["x"], at="zero")
    assert test.statistic == pytest.approx(np.abs(polynomials @ theirs.params[:6] / se).max(), rel=1e-8)
    assert "s(x)[5]" in res.summary(basis=True).as_text() and "s(x)[5]" not in res.summary().as_text()


@pytest.mark.parametrize(
    "rhs",
    [
        "s(x, basis='legendre', transform='none', degree=3) + w1",
        "s(x, basis='piecewise', degree=1, nbins=3) + C(arm) * w1",
        "s(x, basis='wavelet', nbins=8)",
        "s(x, z, degree=1, nbins=(2, 3)) + w1",
        "s(x, z, w2, basis='piecewise', degree=1, nbins=2)",
        "s(x, nbins=2) + s(z, basis='legendre', degree=3, transform='none') + w1",
        "s(x, nbins=2, by=arm) + s(z, nbins=2, by=arm) + s(w2, basis='legendre', degree=2) + w1",
        "s(z, nbins=2) + s(x, basis='legendre', degree=2, by=arm)",
    ],
)
def test_params_belong_to_the_design_that_the_model_shows(rhs):
    res = uif.series(f"y ~ {rhs}", DATA, weights="wt").fit("HC3")
    theirs = sm.WLS(res.model.endog, res.model.exog, weights=DATA["wt"].to_numpy()).fit(cov_type="HC3")
    assert res.model.exog_names == list(res.params.index) and res.df_resid == theirs.df_resid
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-7, atol=1e-9)
    assert_allclose(res.predict(DATA), theirs.fittedvalues, atol=1e-9)
    assert_allclose(res.get_prediction(DATA).se_mean, theirs.get_prediction().se_mean, rtol=1e-7)


def test_results_read_like_statsmodels():
    res = uif.series(FORMULA, DATA.set_index(DATA.index + 1000)).fit(use_t=True)
    design = pd.DataFrame(dense_design(DATA, 3, 4, [0.5])[0], columns=res.params.index)
    theirs = sm.OLS(DATA["y"], design).fit(cov_type="HC1", use_t=True)
    assert_allclose(res.resid, theirs.resid, atol=1e-10)
    assert res.resid.index[0] == res.fittedvalues.index[0] == 1000 and res.model.endog_names == "y"
    for restriction in ("w1 = 1", "w1 + 2 * w2 = 0, w2 = -0.5", np.eye(9)[-2:]):
        assert_allclose(
            res.t_test(restriction).summary_frame(), theirs.t_test(restriction).summary_frame(), rtol=1e-7
        )
        for use_f in (True, False):
            ours, other = (r.wald_test(restriction, use_f=use_f, scalar=True) for r in (res, theirs))
            assert_allclose([ours.statistic, ours.pvalue], [other.statistic, other.pvalue], rtol=1e-7)
    assert_allclose(res.get_prediction().summary_frame(), theirs.get_prediction().summary_frame(), rtol=1e-7)
    assert_allclose(res.knots, quantile_knots(DATA["x"], 4)[1:-1])
    assert_allclose(uif.series("y ~ s(x, knots=res.knots) + w1 + w2", DATA).fit().params, res.params)


def test_arrays():
    res = uif.SeriesOLS(
        DATA["y"].to_numpy(), DATA["x"].to_numpy(), DATA[["w1", "w2"]].to_numpy(), nbins=4
    ).fit()
    pd.testing.assert_series_equal(res.params, uif.series(FORMULA, DATA).fit().params)
    named = uif.SeriesOLS(
        DATA["y"], DATA[["x", "z"]], DATA["w1"], knots=[[0.5], [0.4]], degree=1, by=DATA["g"] > 5
    )
    assert named.fit().nbins == {False: (2, 2), True: (2, 2)}


def test_additive_terms_hold_each_other_at_their_averages():
    res = uif.series("y ~ s(x, nbins=2) + s(z, nbins=3) + w1", DATA).fit(
        bias_correction=None, small_sample=False
    )
    for name in ("x", "z"):
        averaged = [res.predict(DATA.assign(**{name: value})).mean() for value in (0.2, 0.7)]
        assert_allclose(res.band(f"s({name})", grid=[0.2, 0.7]).to_frame()["estimate"], averaged)
    new = pd.DataFrame({"x": [0.2], "z": 0.9, "w1": 2})
    band = res.band("x", grid=[0.2], at={"z": 0.9, "w1": 2}).to_frame()
    assert_allclose(band[["estimate", "se"]], res.get_prediction(new).summary_frame()[["mean", "mean_se"]])
    assert res.nbins == {"s(x)": 2, "s(z)": 3}
    with pytest.raises(ValueError, match="several smooth terms"):
        res.band()


def test_surface_and_its_partial_derivative():
    res = uif.series("y ~ s(x, z, degree=2, nbins=2)", DATA).fit(bias_correction=None)
    knots = [quantile_knots(DATA[name], 2) for name in ("x", "z")]

    def tensor(x, z, deriv=0):
        return np.einsum("ni,nj->nij", splines(x, knots[0], 2), splines(z, knots[1], 2, deriv)).reshape(
            len(x), -1
        )

    params = np.linalg.lstsq(tensor(DATA["x"], DATA["z"]), DATA["y"], rcond=None)[0]
    grid = pd.DataFrame({"z": [0.7, 0.2], "x": [0.5, 0.3]})
    assert_allclose(
        res.band(grid=grid, deriv=(0, 1)).to_frame()["center"], tensor(grid["x"], grid["z"], 1) @ params
    )


@pytest.mark.parametrize(
    "rhs", ["s(x, z, degree=1)", "s(x, z, v, degree=1)", "s(x) + s(z)", "s(x, basis='wavelet')"]
)
def test_chosen_bins_grow_with_the_signal(rhs):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((6000, 3)), columns=["x", "z", "v"])
    noise, wave = rng.normal(size=6000), np.sin(7 * data["x"]) + np.sin(7 * data["z"]) * ("z" in rhs)
    weak, strong = (
        uif.select_nbins(f"y ~ {rhs}", data.assign(y=k * wave + noise), term=0).dpi for k in (0.1, 8)
    )
    assert weak < strong


def test_groups_get_their_own_bins_and_curves():
    res = uif.series("y ~ s(x, by=arm, nbins=3)", DATA).fit("HC0", small_sample=False)
    for arm, rows in DATA.groupby("arm"):
        alone = uif.series("y ~ s(x, nbins=3)", rows).fit("HC0", small_sample=False).band().to_frame()
        assert_allclose(res.band(group=arm).to_frame()[["center", "se"]], alone[["center", "se"]], rtol=1e-8)
        assert_allclose(res.band().to_frame().loc[arm, "se"], alone["se"], rtol=1e-8)
    assert res.band().critical_value > res.band(group="a").critical_value


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("function", [uif.series, uif.binscatter])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HAC"}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}]
)
def test_row_order_and_units_change_nothing(seed, function, options):
    data = panel(seed).assign(time=np.arange(300), w1=lambda d: np.round(d["w1"] * 2**20) / 2**20)
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(
        x=other["x"] * 1e6 + 5e6, w1=other["w1"] + 1e9, w2=other["w2"] * 1e-7, y=other["y"] * 1e-3 + 40
    )
    first, second = (
        function("y ~ s(x) + w1 + w2", d, time="time", weights="wt").fit(**options) for d in (data, other)
    )
    assert (first.nbins, first.maxlags) == (second.nbins, second.maxlags)
    assert_allclose(first.tvalues[["w1", "w2"]], second.tvalues[["w1", "w2"]], rtol=1e-7)
    bands = [res.band().to_frame()[["estimate", "lower", "upper"]].to_numpy() for res in (first, second)]
    assert_allclose(bands[0], (bands[1] - 40) * 1e3, rtol=1e-6, atol=1e-6)
    assert first.spec_test("linear").pvalue == pytest.approx(second.spec_test("linear").pvalue, rel=1e-5)


def test_fitting_changes_neither_the_model_nor_the_data_nor_the_global_seed():
    data, state = DATA.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    model = uif.series("y ~ s(x) + w1", data)
    first = model.fit().summary().as_text()
    model.fit("HAC", bias_correction="plugin").summary()
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, "y"] = 0.0
    assert model.fit().summary().as_text() == first
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_automatic_bins_give_way_to_few_values():
    data = DATA.assign(x=np.round(DATA["x"] * 5))
    with pytest.warns(uif.DataWarning):
        res = uif.series("y ~ s(x, nbins='rot')", data.assign(y=np.sin(data["x"]) * 1e4 + data["y"])).fit()
    assert res.nbins <= 2 and np.isfinite(res.band().to_frame()["upper"]).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + w1", r"no smooth term.*s\(x\)"),
        ("y ~ s(x) + w3", "names 'w3', which is not a column"),
        ("y ~ s(x, nbin=3)", "Did you mean 'nbins'"),
        ("y ~ s(x, basis='bsplin')", "Did you mean 'bspline'"),
        ("y ~ s(x, degree=1, smoothness=2)", "cannot exceed its degree"),
        ("y ~ s(one)", "one is constant"),
        ("y ~ s(x, basis='piecewise', nbins=100)", "400 coefficients but only 300 rows"),
        ("y ~ s(x) + w1 + w2 + I(w1 - w2)", r"I\(w1 - w2\) is a linear combination of 'w1', 'w2'"),
        ("y ~ s(x) + x", r"control x is collinear with s\(x\)"),
        ("y ~ s(x, by=arm) + I(2 * (arm == 'b'))", "a level for each group"),
        ("y ~ s(x) + one", "control one is constant"),
        ("y ~ s(x) + I(1 / g)", "is infinite in 25 of the rows"),
        ("y ~ s(I(g % 3))", "3 distinct values.*degree=0"),
        ("y ~ s(x, knots=[0.5, 7])", "inside its observed range"),
        ("y ~ s(x, basis='wavelet', nbins=4)", "need nbins=8"),
        ("y ~ s(x, basis='wavelet', nbins=6)", "power of two"),
        ("y ~ s(w2, basis='legendre', transform='lognormal')", "needs positive values"),
        ("y ~ s(x) - 1", "carries the intercept"),
        ("y ~ s(x, nbins=100000)", "above the limit of 5,000"),
        ("y ~ s(x, z, w1, nbins=200)", "above the limit of 8,000"),
    ],
)
def test_bad_models(formula, message):
    with pytest.raises(ValueError, match=message):
        uif.series(formula, DATA.assign(one=0.1)).fit()


def test_bad_calls():
    model = uif.series(FORMULA, DATA)
    with pytest.raises(ValueError, match=r"x = 1\.5, outside the observed range"):
        model.fit().predict(DATA.assign(x=1.5))
    with pytest.raises(ValueError, match="lack the column 'w2'"):
        model.fit().predict(DATA[["x", "w1"]])
    with pytest.raises(ValueError, match="Did you mean 'plugin'"):
        model.fit(bias_correction="plug-in")
    with pytest.raises(TypeError, match="small_samples"):
        model.fit(small_samples=False)
    with pytest.raises(ValueError, match="does not exist for basis='wavelet'"):
        uif.series("y ~ s(x, basis='wavelet')", DATA).fit(bias_correction="plugin")
    assert model.fit().predict(DATA.assign(w1=DATA["w1"].mask(DATA.index == 2))).isna().sum() == 1
