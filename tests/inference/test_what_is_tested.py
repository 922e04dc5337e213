"""Bands and tests answer the question that their words ask, where the easy answer is another one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif


def simulate(n=1200):
    rng = np.random.default_rng(1)
    x, g = rng.uniform(1, 5, n), rng.choice(list("abc"), n)
    return pd.DataFrame(
        {
            "x": x,
            "z": rng.random(n) + 0.6 * (g == "b"),
            "w": rng.normal(size=n) + 4,
            "g": g,
            "h": rng.choice(list("uv"), n),
            "side": np.where(rng.random(n) < (x - 0.5) / 5, "high", "low"),
            "k": rng.integers(8, size=n) ** 2,
            "e": rng.normal(size=n) / 2,
        }
    ).eval("y = 2 * x + w + e")


DATA = simulate()


def fit(rhs, y=None, **options):
    return uif.series(f"y ~ {rhs}", DATA if y is None else DATA.assign(y=y + DATA["e"])).fit(**options)


@pytest.mark.parametrize(
    "controls", ["w:C(g)", "w:g", "w * g", "w + g:w", "w + w:I(g == 'b')", "w + w:C(g, Sum)"]
)
@pytest.mark.parametrize("at", ["mean", "zero", {"w": 5.0}])
def test_controls_that_interact_with_the_groups_take_each_groups_own_level(controls, at):
    res = fit(f"s(x, by=g, nbins=2) + {controls}", DATA["w"] * (DATA["g"] == "b"))
    w = {"mean": DATA["w"].mean(), "zero": 0}.get(str(at), 5)
    expected = res.predict(pd.DataFrame({"x": 3.0, "g": list("abc"), "w": w}))
    assert_allclose(res.band(grid=[3], at=at).to_frame()["estimate"], expected, atol=1e-9)


@pytest.mark.parametrize("controls", ["h + w:h + w:h:g", "h + h:g", "C(h):g", "h * g"])
def test_a_categorical_control_that_interacts_with_the_groups_is_at_its_overall_shares(controls):
    res = fit(f"s(x, by=g, nbins=2) + {controls}")
    theirs = smf.ols(f"y ~ g * x + {controls}", DATA).fit()
    assert_allclose(fit(f"s(x, by=g, nbins=1, degree=1) + {controls}").resid, theirs.resid, atol=1e-8)
    expected = [res.predict(DATA.assign(x=3.0, g=group)).mean() for group in "abc"]
    assert_allclose(res.band(grid=[3]).to_frame()["estimate"], expected)


@pytest.mark.parametrize("controls", ["w:x.rank()", "I(x * lag(w))", "I(x * (g == 'a'))"])
def test_controls_that_cannot_move_with_x_are_named(controls):
    with pytest.warns(uif.InferenceWarning, match="share a variable with s"):
        fit(f"s(x, nbins=2) + {controls}").band()
    assert fit("s(x, nbins=2) + lag(x) + np.log(z)").band().critical_value > 2


def test_another_term_by_the_same_groups_can_be_held():
    res = fit("s(x, by=g, nbins=2) + s(z, by=g, nbins=1)", np.sin(DATA["x"]) + 4 * DATA["z"])
    with pytest.warns(uif.InferenceWarning, match="at its own average"):
        assert res.compare_groups("x").reject
    assert not res.compare_groups("x", at={"z": 0.8}).reject


@pytest.mark.parametrize("small_sample", [True, False])
def test_parallel_curves_on_different_distributions_of_x(small_sample):
    high = DATA["side"] == "high"
    res, pair = fit("s(x, by=side)", DATA["x"] ** 2 + high, small_sample=small_sample), ("high", "low")
    assert not res.compare_groups(reference="mean").reject
    assert not any(res.spec_test(null, group=pair).reject for null in ("constant", "linear", np.ones_like))
    assert res.spec_test(np.zeros_like, group=pair).reject
    fanning = fit("s(x, by=side)", DATA["x"] ** 2 + high * DATA["x"], small_sample=small_sample)
    assert (
        fanning.spec_test("constant", group=pair).reject and fanning.compare_groups(reference="mean").reject
    )
    assert not fanning.spec_test("linear", group=pair).reject


def test_a_null_that_the_basis_cannot_follow_cancels_in_a_difference():
    data = DATA.assign(y=DATA["y"] + 5 * DATA["x"] * (DATA["h"] == "u"))
    res = uif.binscatter("y ~ s(x, by=h, nbins=6) + w", data).fit(bias_correction=None)
    assert [res.spec_test(null, group=("u", "v")).reject for null in ("linear", "constant")] == [False, True]


def test_a_median_that_cannot_be_found_for_each_group_warns():
    with pytest.warns(uif.InferenceWarning, match="Write them as w \\+ w:g"):
        fit("s(x, by=g, nbins=2) + w:g").band(at="median")


def test_a_null_on_a_stretch_is_fitted_there():
    res = fit("s(x, nbins=8)", 20 * np.maximum(DATA["x"] - 4.3, 0) ** 2)
    assert res.spec_test("linear").reject and res.spec_test("linear", grid=np.linspace(3, 4.9, 30)).reject
    assert not res.spec_test("linear", grid=np.linspace(1.2, 3.5, 30)).reject
    assert not res.spec_test("linear", trim=0.5).reject
    with pytest.raises(ValueError, match="nothing is left to test"):
        res.spec_test("linear", grid=[2, 3])


def test_a_null_on_a_stretch_keeps_its_size():
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        x = rng.random(300)
        res = uif.series("y ~ s(x, nbins=4)", {"x": x, "y": x + rng.normal(size=300)}).fit()
        return res.spec_test("linear", trim=0.3, nsims=500).pvalue

    assert 0.12 < np.mean([pvalue(seed) < 0.2 for seed in range(150)]) < 0.28


def test_a_fitted_model_without_groups_is_one_curve_for_all():
    for extra, rejects in ((0, False), (2, True)):
        data = DATA.assign(y=DATA["y"] + extra * DATA["x"] * (DATA["g"] == "a"))
        res = uif.series("y ~ s(x, by=g) + w", data).fit()
        assert res.spec_test(smf.ols("y ~ x + w", data).fit()).reject == rejects


def test_fitted_models_that_are_about_something_else_warn():
    with pytest.warns(uif.InferenceWarning, match=r"outcome is np.log\(y\)"):
        fit("s(x) + w").spec_test(smf.ols("np.log(y) ~ x + w", DATA).fit())
    data = DATA.assign(y=1.0 * (DATA["y"] > 10))
    with pytest.warns(uif.InferenceWarning, match="nonlinear link"):
        uif.series("y ~ s(x) + w", data).fit().spec_test(smf.logit("y ~ x + w", data).fit(disp=0))


def test_a_shape_test_says_that_it_does_not_see_jumps():
    test = fit("s(x, basis='piecewise', degree=1, knots=[3])").shape_test("increasing")
    assert "within its bins" in test.null and "Jumps at the knots" in test.summary().as_text()
    assert "bins" not in fit("s(x, nbins=3)").shape_test("convex").null


@pytest.mark.filterwarnings("ignore:k.* has only")
def test_a_discrete_curve_exists_only_at_its_values():
    data = DATA.assign(y=np.sqrt(DATA["k"]) + DATA["e"])
    res = uif.binscatter("y ~ s(k)", data).fit("nonrobust", small_sample=False)
    assert set(res.band(grid=50).to_frame().index) == set(data["k"])
    with pytest.raises(ValueError, match="k = 2, which was never observed"):
        res.band(grid=[1, 2])
    means = data.groupby("k")["y"].agg(["mean", "size"])
    steps = means["mean"].diff() / np.sqrt(res.scale * (1 / means["size"]).rolling(2).sum())
    assert res.shape_test("decreasing").statistic == pytest.approx(steps.max())
    assert [res.shape_test(shape).reject for shape in ("increasing", "concave", "convex")] == [0, 0, 1]
    apart = uif.binscatter("y ~ s(k, by=h)", data.assign(k=data["k"] + (data["h"] == "u") / 2)).fit()
    with pytest.raises(ValueError, match="No two groups of h share a range"):
        apart.compare_groups()


def test_groups_that_do_not_overlap_are_left_out_of_the_comparison():
    data = DATA.assign(x=DATA["x"] + 3 * (DATA["g"] == "b") + 6 * (DATA["g"] == "c"))
    test = uif.series("e ~ s(x, by=g)", data).fit().compare_groups()
    assert test.pairs.index.tolist() == [("b", "a"), ("c", "b")] and "'c - a'" in test.summary().as_text()


@pytest.mark.parametrize("small_sample", [True, False])
def test_an_exact_fit_is_not_rejected_for_rounding(small_sample):
    def exact(y):
        return uif.series("y ~ s(x)", DATA.assign(y=y)).fit(small_sample=small_sample)

    line = exact(2 * DATA["x"])
    assert not line.spec_test("linear").reject and not line.shape_test("convex").reject
    assert line.spec_test("constant").reject and not exact(3.3).sup_t_test(reference="mean").reject


@pytest.mark.parametrize("small_sample", [True, False])
def test_very_few_clusters_warn(small_sample):
    res = fit("s(x, nbins=2)", cov_type="cluster", cov_kwds={"groups": "g"}, small_sample=small_sample)
    with pytest.warns(uif.InferenceWarning, match="only 3 clusters"):
        df = res.band().to_frame()["df"]
    assert df.max() == (2 if small_sample else np.inf)


def test_prediction_intervals_use_the_weights_and_say_where_effects_are():
    ours = uif.series("y ~ s(x, degree=1, nbins=1)", DATA, weights="z").fit("nonrobust", use_t=True)
    theirs = smf.wls("y ~ x", DATA, weights=DATA["z"]).fit()
    assert_allclose(ours.get_prediction().summary_frame(), theirs.get_prediction().summary_frame())
    with pytest.warns(uif.InferenceWarning, match="average of the absorbed effects"):
        uif.series("y ~ s(x)", DATA, absorb="k").fit().get_prediction(DATA)
