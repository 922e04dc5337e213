"""Generalised linear models against statsmodels, binsglm and pyfixest."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import unifinf as uif

FOLDER = Path(__file__).parents[2] / "data"
DATA = pd.read_csv(FOLDER / "sample_nonlinear.csv").assign(positive=lambda d: np.exp(d["y"] / 2))
REFERENCE = json.loads((FOLDER / "binsreg_nonlinear.json").read_text())
CASES = [case for case in REFERENCE["curves"] if case["model"] != "quantile"]
LINKS = sm.families.links


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_curves_and_dots_equal_binsglm(case):
    controls = "".join(f" + {name}" for name in case["controls"])
    cov = ("cluster", {"groups": "cluster"}) if case["cluster"] else ("HC0",)
    formula = f"{case['outcome']} ~ s(x, nbins=6, degree={{}}){controls}"
    options = {key: case[key] for key in ("deriv", "at", "scale")} | {"nsims": 100}
    res = uif.glm(formula.format(3), DATA, family=case["model"]).fit(
        *cov, bias_correction=None, small_sample=False
    )
    band = res.band(grid=REFERENCE["grid"], **options).to_frame()
    # The file has ten digits.
    assert_allclose(band["estimate"], case["estimate"], atol=1e-8)
    assert_allclose(band["se"], case["se"], rtol=1e-8)
    assert_allclose(band["pointwise_lower"], case["ci_lower"], atol=1e-6)
    dots = uif.binscatter(formula.format(case["dots_degree"]), DATA, family=case["model"])
    band = dots.fit(small_sample=False).band(grid=REFERENCE["dots_x"], **options).to_frame()
    assert_allclose(band["estimate"], case["dots"], atol=1e-7)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("yb", sm.families.Binomial()),
        ("yb", sm.families.Binomial(LINKS.Probit())),
        ("yb", sm.families.Binomial(LINKS.CLogLog())),
        ("yc", sm.families.Poisson()),
        ("yc", sm.families.NegativeBinomial(alpha=0.5)),
        ("positive", sm.families.Gamma(LINKS.Log())),
        ("positive", sm.families.Gaussian(LINKS.Log())),
        ("y", sm.families.Gaussian()),
    ],
)
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "weights"),
    [
        ("nonrobust", None, "weight"),
        ("HC1", None, None),
        ("HC0", None, "weight"),
        ("cluster", {"groups": DATA["cluster"]}, None),
        ("HAC", {"maxlags": 3}, None),
    ],
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_the_fit_equals_statsmodels(outcome, family, cov_type, cov_kwds, weights):
    offset = DATA["w2"] * DATA["w1"] / 10
    model = uif.glm(f"{outcome} ~ s(x, nbins=3) + w1", DATA, family=family, offset=offset, weights=weights)
    res = model.fit(cov_type, cov_kwds, bias_correction=None)
    other = sm.GLM(res.model.endog, res.model.exog, family, offset=offset, var_weights=DATA.get(weights))
    other = other.fit(cov_type=cov_type, cov_kwds=cov_kwds, tol=1e-13)
    # statsmodels' own iterations stop at about 1e-7.
    assert_allclose(res.params, other.params, atol=2e-6)
    assert_allclose(res.bse, other.bse, rtol=1e-5)
    assert_allclose([res.llf, res.deviance, res.scale], [other.llf, other.deviance, other.scale], rtol=1e-6)
    assert_allclose(res.fittedvalues, other.fittedvalues, atol=1e-5)
    predicted = other.get_prediction(res.model.exog, offset=offset.to_numpy())
    assert_allclose(res.get_prediction().conf_int(), predicted.conf_int(), atol=1e-4)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_the_average_slope_of_a_linear_index_is_statsmodels(family):
    ours = uif.glm("yb ~ s(x, nbins=1, degree=1) + w1", DATA, family=family).fit("HC0").get_margeff()
    theirs = getattr(smf, family)("yb ~ x + w1", DATA).fit(cov_type="HC0", disp=0).get_margeff()
    assert_allclose(
        [ours.margeff[0], ours.margeff_se[0]], [theirs.margeff[0], theirs.margeff_se[0]], rtol=1e-6
    )


def test_slopes_on_the_response_scale_are_those_of_the_prediction():
    res = uif.glm("yc ~ s(x, nbins=3) + w1", DATA, family="poisson", exposure="weight").fit()
    inside = DATA.assign(x=DATA["x"].clip(0.0109, 0.9364))
    up, down = (res.predict(inside.assign(x=inside["x"] + step)) for step in (1e-6, -1e-6))
    assert res.get_margeff().margeff[0] == pytest.approx((up - down).mean() / 2e-6, rel=1e-3)
    level = res.band(grid=[0.299, 0.3, 0.301], nsims=100).to_frame()["center"].to_numpy()
    second = res.band(grid=[0.3], deriv=2, nsims=100).to_frame()["center"].iloc[0]
    assert second == pytest.approx(np.diff(level, 2)[0] / 1e-6, rel=1e-3)


def test_the_default_band_is_the_index_band_through_the_link():
    res = uif.glm("yb ~ s(x) + w1", DATA, family="logit").fit()
    band = res.band()
    mean, index = band.to_frame(), res.band(scale="link").to_frame()
    for column in ("estimate", "center", "lower", "upper", "pointwise_lower"):
        assert_allclose(mean[column], expit(index[column]))
    assert_allclose(mean["se"], index["se"] * mean["center"] * (1 - mean["center"]))
    for edge, inward in (("lower", 1e-4), ("upper", -1e-4)):
        assert not res.sup_t_test((mean[edge] * (1 + inward)).to_numpy()).reject
        assert res.sup_t_test((mean[edge] * (1 - inward)).to_numpy()).reject


def test_the_centre_is_firths_estimate():
    """In a saturated logit that adds half an event and half a non-event to each cell."""
    data = pd.DataFrame({"x": np.repeat([0, 1, 2], 30), "y": np.arange(90) % 30 < np.repeat([1, 6, 15], 30)})
    res = uif.glm("y ~ s(x, degree=0)", data, family="logit").fit()
    assert_allclose(res.band().to_frame()["center"], np.array([1.5, 6.5, 15.5]) / 31)
    assert_allclose(res.band().to_frame()["estimate"], np.array([1, 6, 15]) / 30)


def test_a_linear_index_passes_its_specification_test_and_a_bent_one_fails():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 3000))
    data = pd.DataFrame({"x": x, "w": w, "y": 1.0 * (rng.random(3000) < expit(2 * x + w))})
    res = uif.glm("y ~ s(x) + w", data, family="logit").fit()
    assert res.spec_test("linear").pvalue > 0.1
    assert res.spec_test(smf.logit("y ~ x + w", data).fit(disp=0)).pvalue > 0.1
    assert uif.glm("yb ~ s(x)", DATA, family="logit").fit().spec_test("linear").pvalue < 0.001


def panel_of_counts():
    rng = np.random.default_rng(1)
    firm, year = np.divmod(np.arange(900), 6)
    effect = rng.normal(size=150)[firm]
    x, w = rng.random(900) + 0.2 * effect, rng.normal(size=900)
    y = rng.poisson(np.exp(np.sin(2 * x) + 0.3 * w + effect + year / 5 - 1.5))
    return pd.DataFrame({"y": y, "x": x, "w": w, "firm": firm, "year": year})


def test_absorbed_effects_equal_dummies():
    data = panel_of_counts()
    res = uif.glm("y ~ s(x, nbins=3) + w", data, family="poisson", absorb=["firm", "year"]).fit("HC0")
    kept = data[data.groupby("firm")["y"].transform("sum") > 0]
    other = uif.glm("y ~ s(x, nbins=3) + w + C(firm) + C(year)", kept, family="poisson").fit("HC0")
    assert res.nobs == len(kept) < len(data)
    assert_allclose([res.params["w"], res.bse["w"], res.llf], [other.params["w"], other.bse["w"], other.llf])
    assert_allclose(res.predict(kept), other.fittedvalues, rtol=1e-6)
    assert res.predict(kept[["x", "w"]]).sum() == pytest.approx(kept["y"].sum())
    assert (res.band().to_frame()["lower"] > 0).all()


@pytest.mark.filterwarnings("ignore")
def test_absorbed_effects_equal_fepois():
    pf, data = pytest.importorskip("pyfixest"), panel_of_counts()
    model = uif.glm("y ~ s(x, nbins=1, degree=2) + w | firm + year", data, family="poisson")
    res = model.fit("cluster", {"groups": "firm", "use_correction": False})
    none = pf.ssc(k_adj=False, G_adj=False)
    other = pf.fepois(
        "y ~ x + I(x**2) + w | firm + year", data, vcov={"CRV1": "firm"}, ssc=none, iwls_tol=1e-12
    )
    assert_allclose([res.params["w"], res.bse["w"]], [other.coef()["w"], other.se()["w"]], rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: uif.glm("yc ~ s(x, by=w2) + w1", DATA, family="poisson", exposure="weight"),
        lambda: uif.glm("yc ~ s(x) + s(w1)", DATA, family=sm.families.NegativeBinomial(alpha=0.5)),
        lambda: uif.binscatter("yb ~ s(x) + w1", DATA, family="probit"),
    ],
)
def test_results_are_saved_summarised_and_drawn(build):
    res = build().fit()
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(again.band(0, nsims=100).to_frame(), res.band(0, nsims=100).to_frame())
    assert_allclose(again.predict(DATA), res.fittedvalues)
    assert "Log-Likelihood" in str(again.summary())
    assert "link" in str(uif.table([res]))
    assert res.plot(0, scale="link", nsims=100).axes[0].get_ylabel().endswith("index")
    assert res.plot(0, points=True, nsims=100).axes[0].get_ylabel().startswith(res.model.endog_names)


def test_dask_gives_the_same_fit():
    dd = pytest.importorskip("dask.dataframe")
    frames = DATA, dd.from_pandas(DATA, npartitions=2)
    here, there = (uif.glm("yb ~ s(x, nbins=3) + w1", each, family="logit").fit() for each in frames)
    assert_allclose(there.params, here.params, rtol=1e-7)
    assert_allclose(there.band(nsims=100).to_frame(), here.band(nsims=100).to_frame(), rtol=1e-5)


def test_the_standard_error_of_a_thin_binary_fit_is_its_spread():
    """At the end of the range Firth's adjustment shrinks the index, and its standard error must follow."""
    x, ends = np.linspace(0, 1, 60), []
    for seed in range(150):
        data = {"x": x, "y": np.random.default_rng(seed).random(60) < 0.5}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uif.InferenceWarning)
            res = uif.glm("y ~ s(x, nbins=1)", data, family="logit").fit()
            ends.append(res.band(grid=[0.0], scale="link", nsims=100).to_frame().iloc[0])
    ends = pd.DataFrame(ends)
    assert np.sqrt((ends["se"] ** 2).mean()) == pytest.approx(ends["center"].std(), rel=0.1)
