import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.simulated import dense_design, panel

DATA = panel(3, entities=30, periods=30).assign(
    x=lambda d: d["x"] + 0.2, e=lambda d: np.random.default_rng(5).normal(size=len(d))
)
COVARIANCES = [
    {"cov_type": "nonrobust"},
    {"cov_type": "HC1"},
    {"cov_type": "HC1", "small_sample": False},
    {"cov_type": "HAC"},
    {"cov_type": "cluster"},
    {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}},
    {"cov_type": "hac-panel"},
    {"cov_type": "hac-groupsum"},
]


def fit(mean, rhs="s(x, nbins=3) + w1", **options):
    data = DATA.assign(y=mean + DATA["w1"] + 0.3 * DATA["e"])
    return uif.series(f"y ~ {rhs}", data, entity="g", time="t").fit(**options)


X = DATA["x"]


@pytest.mark.parametrize("norm", ["sup", "l2"])
@pytest.mark.parametrize("options", COVARIANCES)
def test_true_nulls_are_kept_and_clear_violations_rejected(options, norm):
    res = fit(4 * np.log(X), **options)
    common = {"norm": norm, "nsims": 1000, "at": "zero"}
    for shape, holds in (
        ("increasing", True),
        ("decreasing", False),
        ("concave", True),
        ("convex", False),
        ("positive", False),
    ):
        assert res.shape_test(shape, **common).reject != holds, shape
    assert not res.shape_test("negative", grid=[0.3, 0.6, 0.9], **common).reject
    for spec, holds in (
        ("np.log(x)", True),
        ("linear", False),
        (2, False),
        (lambda x: 4 * np.log(x), True),
        (np.log, False),
    ):
        assert res.spec_test(spec, **common).reject != holds, spec


@pytest.mark.parametrize("options", COVARIANCES[1:5])
def test_rejects_exactly_when_the_band_misses(options):
    res = fit(X, **options)
    band = res.band(alpha=0.1)
    edge = band.to_frame()["lower"].max()
    for null in (edge - 1e-7, edge + 1e-7):
        curve = band.to_frame()["center"].to_numpy(copy=True)
        curve[band.to_frame()["lower"].argmax()] = null
        test = res.sup_t_test(lambda x, curve=curve: curve, alpha=0.1)
        assert test.critical_value == band.critical_value
        assert (test.pvalue < 0.1) == test.reject == (not band.covers(curve)) == (null < edge)


def test_one_sided_alternatives_and_where_the_violation_lies():
    res = fit(np.exp(-(((X - 0.9) / 0.15) ** 2)), "s(x, nbins=8) + w1")
    larger, smaller = (
        res.sup_t_test(0.2, alternative=side, at="zero", grid=np.linspace(0.75, 1.05, 9))
        for side in ("larger", "smaller")
    )
    assert larger.pvalue < 1e-6 and smaller.pvalue > 0.5 and smaller.statistic < 0
    assert larger.location == pytest.approx(0.9, abs=0.05)
    assert larger.null == "s(x) is at most 0.2 everywhere on the grid"
    test = res.shape_test("increasing")
    assert 0.92 < test.location < 1.1 and f"x = {test.location:.4g}" in test.summary().as_text()


@pytest.mark.parametrize("deriv", [0, 1])
def test_the_published_spec_test_takes_least_squares_as_known(deriv):
    res = fit(np.sqrt(X), small_sample=False)
    theirs = smf.ols("y ~ np.log(x) + w1", DATA.assign(y=res.model.endog)).fit()
    band = res.band(deriv=deriv).to_frame()
    null = (
        theirs.params.iloc[1] / band.index
        if deriv
        else theirs.predict(pd.DataFrame({"x": band.index, "w1": DATA["w1"].mean()}))
    )
    expected = np.abs((band["center"].to_numpy() - null) / band["se"].to_numpy()).max()
    for spec in ("np.log(x)", "y ~ np.log(x) + w1", theirs):
        assert res.spec_test(spec, deriv=deriv).statistic == pytest.approx(expected, rel=1e-6)


def test_the_default_spec_test_has_the_variance_of_the_difference():
    res, grid = (
        fit(np.sqrt(X), "s(x, nbins=3) + w1 + w2", cov_type="nonrobust"),
        np.linspace(X.min(), X.max(), 12),
    )
    design, at = dense_design(DATA, 4, 3, grid)
    line = np.c_[np.ones(900), X, DATA[["w1", "w2"]]]
    gap = at @ np.linalg.pinv(design) - np.c_[np.ones(12), grid, at[:, -2:]] @ np.linalg.pinv(line)
    theirs = sm.OLS(res.model.endog, design).fit()
    t = np.abs(gap @ res.model.endog / np.sqrt(theirs.scale * (gap**2).sum(axis=1))).max()
    expected = stats.norm.isf(stats.t.sf(t, theirs.df_resid))
    for spec in ("linear", 1, "x", smf.ols("y ~ x + w1 + w2", DATA).fit()):
        assert res.spec_test(spec, grid=12).statistic == pytest.approx(expected, rel=1e-6)


def test_a_null_that_the_basis_cannot_follow_keeps_its_size():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    res = uif.series("y ~ s(x, basis='legendre')", {"x": x, "y": 5 * x + rng.normal(size=len(x))}).fit()
    assert res.spec_test("linear").pvalue > 0.05


def test_a_fitted_logit():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(-3, 3, 4000)})
    for bend, holds in ((0, True), (0.4, False)):
        data["y"] = 1 * (rng.logistic(size=4000) < data["x"] + bend * data["x"] ** 2)
        res = uif.series("y ~ s(x)", data).fit()
        assert res.spec_test(smf.logit("y ~ x", data).fit(disp=0)).reject != holds
        assert res.spec_test("linear").reject


def test_nulls_on_transformed_variables_surfaces_and_additive_terms():
    assert not fit(np.log(X), "s(np.log(x)) + w1").spec_test("np.log(x)").reject
    surface = fit(X * DATA["z"] * 3, "s(x, z, degree=1, nbins=2) + w1")
    assert surface.spec_test("linear").reject and not surface.spec_test("x * z").reject
    assert (
        not surface.shape_test("increasing").reject and surface.shape_test("decreasing", deriv=(0, 1)).reject
    )
    additive = fit(X + np.sin(6 * DATA["z"]), "s(x) + s(z) + w1")
    assert additive.spec_test("linear", term="z").reject and not additive.spec_test("linear", term="x").reject


def test_compare_groups():
    res = fit(X + 0.5 * (DATA["arm"] == "c"), "s(x, by=arm, nbins=2) + w1", cov_type="cluster")
    test = res.compare_groups()
    assert (test.pairs["pvalue"] < 0.05).to_dict() == {("b", "a"): False, ("c", "a"): True, ("c", "b"): True}
    assert test.pvalue == test.pairs["pvalue"].min()
    alone = res.sup_t_test(group=("b", "a"))
    assert alone.statistic == pytest.approx(test.pairs.loc[("b", "a"), "statistic"])
    assert alone.pvalue < test.pairs.loc[("b", "a"), "pvalue"]
    assert not res.compare_groups(deriv=1).reject and not res.spec_test("linear").reject
    assert res.compare_groups(norm="l2").reject


def test_a_difference_allows_for_clusters_that_span_the_groups():
    data = DATA.assign(y=DATA["e"] + 5 * np.sin(DATA["g"]), high=DATA["t"] % 2 == 1)
    res = uif.series("y ~ s(x, by=high, degree=0, nbins=1)", data).fit(
        "cluster", {"groups": "g"}, bias_correction=None, small_sample=False
    )
    theirs = smf.ols("y ~ high", data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
    frame = res.band(group=(True, False), grid=[0.5]).to_frame()
    assert_allclose(frame[["center", "se"]].iloc[0], [theirs.params.iloc[1], theirs.bse.iloc[1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.shape_test("monotone"), "not one of"),
        (lambda res: res.shape_test("convex", deriv=1), "contradicts"),
        (lambda res: res.spec_test("linaer"), "Did you mean 'linear'"),
        (lambda res: res.spec_test("x + w2"), "has the term 'w2'"),
        (lambda res: res.spec_test("I(x * w1)"), "depends on w1"),
        (lambda res: res.spec_test("np.log(x - 1)"), "must be a finite number"),
        (lambda res: res.spec_test(12), "as flexible as the fit"),
        (lambda res: res.spec_test(smf.ols("y ~ x + x2", DATA.assign(x2=X**2)).fit()), "regressor 'x2'"),
        (lambda res: res.sup_t_test(norm="L1"), "not one of"),
        (lambda res: res.sup_t_test("zero"), "must be a number"),
        (lambda res: res.compare_groups(), r"s\(x, by=g\)"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(X))
