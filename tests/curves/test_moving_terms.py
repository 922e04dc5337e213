import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import unifinf as uif
from tests import simulated

DATA = simulated.panel().assign(d=lambda data: data["w2"] + 1, treated=lambda data: data["z"] < 0.4)
DATA["y"] += 2 * DATA["d"] * DATA["x"]
GRID = np.linspace(0.1, 0.9, 6)
PLAIN = {"small_sample": False, "bias_correction": None}


def frame(res, *args, **options):
    return res.band(*args, grid=GRID, nsims=100, **options).to_frame()


@pytest.mark.parametrize("kind", ["HC1", "cluster", "HAC"])
def test_a_varying_effect_equals_least_squares_on_the_products(kind):
    keywords = {"cluster": {"groups": DATA["g"]}, "HAC": {"maxlags": 3}}.get(kind)
    res = uif.series("y ~ s(x, nbins=2) + s(x, nbins=3):d + w1", DATA).fit(kind, keywords, **PLAIN)
    level, effect = (simulated.quantile_knots(DATA["x"], count) for count in (2, 3))

    def design(x, d, w):
        return np.column_stack([simulated.splines(x, level, 3), simulated.splines(x, effect, 3) * d, w])

    ols = sm.OLS(DATA["y"], design(DATA["x"], DATA[["d"]].to_numpy(), DATA["w1"]))
    ols = ols.fit(cov_type=kind, cov_kwds=keywords)
    assert_allclose([res.params, res.bse], [ols.params, ols.bse], rtol=1e-7)
    assert_allclose(res.model.exog, ols.model.exog, atol=1e-12)
    assert_allclose(res.predict(DATA), ols.fittedvalues, atol=1e-9)
    assert_allclose(res.get_prediction().se_mean, ols.get_prediction().se_mean)
    w = np.full(len(GRID), DATA["w1"].mean())
    for found, rows in [
        (frame(res, "s(x):d"), design(GRID, 1, w) - design(GRID, 0, w)),
        (frame(res, "x"), design(GRID, DATA["d"].mean(), w)),
        (frame(res, "x", at={"d": 2}), design(GRID, 2, w)),
    ]:
        expected = ols.t_test(rows)
        assert_allclose([found["center"], found["se"]], [expected.effect, expected.sd], rtol=1e-7)


def test_the_effect_of_a_dummy_is_the_gap_between_two_curves():
    knots = "knots=[0.5]"
    effect = uif.series(f"y ~ s(x, {knots}) * treated", DATA).fit("cluster", {"groups": "g"})
    groups = uif.series(f"y ~ s(x, by=treated, {knots})", DATA).fit("cluster", {"groups": "g"})
    columns = ["estimate", "center", "se", "df"]
    assert_allclose(frame(effect, "treated")[columns], frame(groups, group=(True, False))[columns], rtol=1e-6)


def test_the_effect_includes_other_products_with_d_and_averages_to_its_margeff():
    res = uif.series("y ~ s(x) + s(x):d + d * w1 + d:C(arm) + d:I(x > 0.5)", DATA).fit()
    new = pd.DataFrame({"x": GRID, "w1": 2.0, "arm": "b"})
    effect = res.predict(new.assign(d=1)) - res.predict(new.assign(d=0))
    assert_allclose(frame(res, "s(x):d", at={"w1": 2, "arm": "b"})["estimate"], effect)
    average = (res.predict(DATA.assign(d=1)) - res.predict(DATA.assign(d=0))).mean()
    assert_allclose(res.get_margeff("d").margeff, average)


def test_the_constant_test_finds_heterogeneity_whatever_the_units_of_d():
    def test(data):
        return uif.series("y ~ s(x) + s(x):d + w1", data).fit().spec_test("constant", term="d", nsims=1000)

    assert test(DATA).pvalue < 0.01
    assert_allclose(test(DATA.assign(d=1e4 * DATA["d"])).statistic, test(DATA).statistic, rtol=1e-6)
    assert test(DATA.assign(y=DATA["y"] + 2 * DATA["d"] * (1 - DATA["x"]))).pvalue > 0.1


@pytest.mark.parametrize(
    "controls",
    ["x:w1", "w1 + I(x * w1)", "np.log(x):w1:C(arm) + I(x > 0.5)", "bs(x, df=3):w1", "I(x - x.mean()):w1"],
)
def test_a_curve_is_the_prediction_as_x_moves(controls):
    res = uif.series(f"y ~ s(x, nbins=2) + {controls}", DATA).fit()
    at = {"w1": 1.5} | ({"arm": "c"} if "arm" in controls else {})

    def predicted(x):
        return res.predict(pd.DataFrame({"x": x, **at})).to_numpy()

    assert_allclose(frame(res, at=at)["estimate"], predicted(GRID))
    slopes = (predicted(GRID + 1e-6) - predicted(GRID - 1e-6)) / 2e-6
    assert_allclose(frame(res, at=at, deriv=1)["estimate"], slopes, atol=1e-6)
    less_mean = predicted(GRID) - predicted(DATA["x"]).mean()
    assert_allclose(frame(res, at=at, reference="mean")["estimate"], less_mean)
    means = [res.predict(DATA.assign(x=x)).mean() for x in GRID]
    assert_allclose(frame(pickle.loads(pickle.dumps(res)))["estimate"], means)


@pytest.mark.parametrize(("at", "w"), [("median", DATA["w1"].median()), ("zero", 0)])
def test_the_partner_is_held_as_at_says(at, w):
    res = uif.series("y ~ s(x, nbins=2) + x:w1", DATA).fit()
    assert_allclose(frame(res, at=at)["estimate"], res.predict(pd.DataFrame({"x": GRID, "w1": w})))


def test_each_group_moves_its_own_products():
    res = uif.series(
        "y ~ s(x, by=arm, nbins=1) + I(x > 0.5):C(arm) + x:w1:C(arm) + s(x, nbins=1):d", DATA
    ).fit()
    new = pd.DataFrame({"x": GRID, "arm": "b", "w1": DATA["w1"].mean(), "d": DATA["d"].mean()})
    assert_allclose(frame(res, "x", group="b")["estimate"], res.predict(new))


def test_a_specification_test_is_about_the_curve_that_is_drawn():
    data = DATA.assign(y=3 * DATA["x"] * DATA["w1"] + DATA["w2"])
    res = uif.series("y ~ s(x) + x:w1", data).fit()
    assert not res.spec_test("constant", at={"w1": 0}, nsims=1000).reject
    assert res.spec_test("constant", at={"w1": 2}, nsims=1000).reject


def test_another_curve_holds_both_x_and_d():
    res = uif.series("y ~ s(x, nbins=1) + s(z, nbins=1) + s(x, nbins=1):d", DATA).fit()
    expected = res.predict(pd.DataFrame({"z": GRID, "x": 0.3, "d": 2}))
    assert_allclose(frame(res, "z", at={"x": 0.3, "d": 2})["estimate"], expected)
    expected = [res.predict(DATA.assign(z=z, d=2)).mean() for z in GRID]
    assert_allclose(frame(res, "z", at={"d": 2})["estimate"], expected)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC"}])
def test_dask_gives_the_same_curves_and_slopes(options):
    dd = pytest.importorskip("dask.dataframe")
    formula = "y ~ s(x) + s(x):d + x:C(arm) + I(x * w1)"
    ours, expected = (uif.series(formula, data).fit(**options) for data in (dd.from_pandas(DATA, 2), DATA))
    pd.testing.assert_frame_equal(frame(ours, "x", reference="mean"), frame(expected, "x", reference="mean"))
    pd.testing.assert_frame_equal(ours.get_margeff().summary_frame(), expected.get_margeff().summary_frame())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):d", "needs a curve beside it"),
        ("s(x) + s(x):arm", r"write s\(x, by=arm\)"),
        ("s(x) + s(x):d:w1", r"I\(d \* w\)"),
        ("s(x) + s(x):d + s(z):d", "Two curves multiply d"),
        ("s(x) + s(x):I(0 * d + 1)", "collinear"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        uif.series(f"y ~ {terms}", DATA).fit()


def test_a_panel_refuses_a_varying_effect():
    with pytest.raises(ValueError, match="Use series, with absorb="):
        uif.panel("y ~ s(x) + s(x):d", DATA, entity="g", time="t")
