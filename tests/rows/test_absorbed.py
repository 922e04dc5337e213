"""absorb= against the same fit with dummies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel
from unifinf.rows.binned import BinnedDesign

DATA = (
    panel(1).sample(260, random_state=0).assign(k=lambda d: np.random.default_rng(0).integers(4, size=len(d)))
)
RHS = "y ~ s(x, nbins=3) + w1 + w2"
COLUMNS = ["estimate", "center", "se", "lower", "upper"]


def both(effects, data=DATA, rhs=RHS, function=uif.series, **model):
    dummies = rhs + "".join(f" + C({name})" for name in effects)
    return function(rhs, data, absorb=effects, **model), function(dummies, data, **model)


def assert_same(absorbed, dummies):
    assert absorbed.df_resid == dummies.df_resid
    for name in ("params", "bse"):
        assert_allclose(
            getattr(absorbed, name)[["w1", "w2"]], getattr(dummies, name)[["w1", "w2"]], rtol=1e-7
        )
    assert_allclose(absorbed.resid, dummies.resid, atol=1e-7)
    assert_allclose(
        [absorbed.rsquared, *absorbed.fittedvalues], [dummies.rsquared, *dummies.fittedvalues], atol=1e-7
    )
    ours, theirs = (res.band(grid=[0.1, 0.5, 0.9]).to_frame() for res in (absorbed, dummies))
    assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("effects", [["g"], ["g", "t"], ["k", "g", "t"]])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "nonrobust"},
        {"cov_type": "HC1"},
        {"cov_type": "HC3", "bias_correction": "plugin"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "small_sample": False},
        {"cov_type": "hac-panel", "cov_kwds": {"maxlags": 2}, "small_sample": False},
        {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 2}, "small_sample": False},
    ],
)
def test_equals_dummies(effects, weights, options):
    assert_same(*(model.fit(**options) for model in both(effects, weights=weights, entity="g", time="t")))


def test_jackknife_with_effects_nested_in_the_clusters_equals_dummies():
    assert_same(*(model.fit("cluster", {"groups": "g"}) for model in both(["g"])))


@pytest.mark.parametrize("function", [uif.series, uif.binscatter])
def test_chosen_bins_and_tests_equal_dummies(function):
    absorbed, dummies = (
        model.fit() for model in both(["g", "t"], rhs="y ~ s(x) + w1 + w2", function=function)
    )
    assert absorbed.nbins == dummies.nbins
    assert_same(absorbed, dummies)
    assert absorbed.spec_test("linear").statistic == pytest.approx(
        dummies.spec_test("linear").statistic, rel=1e-7
    )


@pytest.mark.parametrize("effects", [["g"], ["g", "t"], ["k", "g", "t"]])
@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": "t"}}]
)
def test_sparse_level_sums_equal_dummies(monkeypatch, effects, options):
    """Many levels and many bins take this route."""
    absorbed, dummies = both(effects, weights="wt")
    expected = dummies.fit(**options, small_sample=False)
    expected.bse, expected.band()
    monkeypatch.setattr(BinnedDesign, "has_sparse_sums", lambda *given: True)
    assert_same(absorbed.fit(**options, small_sample=False), expected)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("effects", [["g"], ["t", "g"]])
def test_groups_of_whole_levels_have_the_slopes_of_the_dummy_fit(effects, weights):
    data = DATA.assign(treated=DATA["g"] % 2)
    ours = uif.series("y ~ s(x, by=treated, degree=1, nbins=1) + w1", data, absorb=effects, weights=weights)
    res = ours.fit("HC1", bias_correction=None, small_sample=False)
    weight = 1.0 + 0 * data["wt"] if weights is None else data["wt"]
    formula = "y ~ x:C(treated) + w1" + "".join(f" + C({name})" for name in effects)
    theirs = smf.wls(formula, data, weights=weight).fit(cov_type="HC1")
    slopes, names = res.band(deriv=1, grid=[0.5]).to_frame(), ["x:C(treated)[0]", "x:C(treated)[1]"]
    assert_allclose([slopes["center"], slopes["se"]], [theirs.params[names], theirs.bse[names]], rtol=1e-8)
    assert_allclose(res.predict(data), theirs.fittedvalues, atol=1e-8)
    gaps = (data["y"] - res.predict(data.drop(columns=effects))) * weight
    assert_allclose(gaps.groupby(data["treated"]).sum(), 0, atol=1e-8)
    with pytest.warns(uif.InferenceWarning, match="its own average effect"):
        res.compare_groups()


def test_iterative_solver_equals_dummies(monkeypatch):
    monkeypatch.setattr("unifinf.rows.effects.MAX_DIRECT_LEVELS", 0)
    assert_same(*(model.fit(small_sample=False) for model in both(["g", "t"])))


@pytest.mark.parametrize("direct", [4000, 0])
def test_degrees_of_freedom_of_disconnected_and_nested_effects(monkeypatch, direct):
    monkeypatch.setattr("unifinf.rows.effects.MAX_DIRECT_LEVELS", direct)
    data = panel().assign(split=lambda d: d["t"] + 100 * (d["g"] < 6), region=lambda d: d["g"] // 3)
    for effects, rank in ((["g", "split"], 12 + 50 - 2), (["g", "region"], 12)):
        assert uif.series(RHS, data, absorb=effects).fit().df_resid == 300 - (6 + 2) - (rank - 1)


def test_predictions_add_the_effects_that_the_new_data_name():
    absorbed, dummies = (model.fit() for model in both(["g", "t"]))
    assert_allclose(absorbed.predict(DATA), dummies.predict(DATA), atol=1e-8)
    average = absorbed.predict(DATA.drop(columns=["g", "t"]))
    assert average.mean() == pytest.approx(DATA["y"].mean())
    with pytest.raises(ValueError, match="g = 99 is new"):
        absorbed.predict(DATA.assign(g=99))


def test_singletons_are_dropped_until_none_is_left_and_counted():
    data = panel()
    data.loc[0, ["g", "t"]], data.loc[1, "t"] = (100, 200), 200  # dropping the first leaves the second alone
    res = uif.series(RHS, data, absorb=["g", "t"]).fit()
    assert res.nobs == 298 and "2 singletons" in res.summary().as_text()
    with pytest.warns(uif.DataWarning, match="no effect for"):
        assert_allclose(res.predict(data), res.fittedvalues.reindex(data.index))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x) + w1 + level", r"level is absorbed.*\('g'\)"),
        ("y ~ s(level, nbins=1)", "collinear with the absorbed effects"),
    ],
)
def test_absorbed_regressors_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        uif.series(formula, DATA.assign(level=np.sin(DATA["g"])), absorb="g").fit()
