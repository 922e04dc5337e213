import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import ndtr

import unifinf as uif
from tests import simulated


def market(size=1200, strength=0.85, seed=0):
    rng = np.random.default_rng(seed)
    z, z2, u, u2, w, e, noise = rng.standard_normal((7, size))
    x = ndtr(strength * z + np.sqrt(1 - strength**2) * u)
    data = pd.DataFrame({"x": x, "z": z, "z2": z2, "w": w + z / 3, "p": z2 + u2 + u, "noise": noise})
    data["g"], data["t"] = np.divmod(np.arange(size), 20)
    data["weight"], data["arm"] = 0.5 + rng.random(size), rng.choice(["a", "b"], size)
    return data.assign(y=2 * np.sin(3 * x) + data["w"] + 2 * u + e / 2)


DATA, GRID = market(), np.linspace(0.05, 0.95, 7)
IV = {"endogenous": "x", "instruments": "z"}
LINE = "s(x, degree=1, nbins=1)"


def basis(name, nbins, degree, at=None):
    values = DATA[name] if at is None else at
    return simulated.splines(values, simulated.quantile_knots(DATA[name], nbins), degree)


def two_stage(exog, instruments):
    """The fitted values and their HC0 errors, by the textbook."""
    exog, instruments = np.column_stack(exog), np.column_stack(instruments)
    fitted = instruments @ np.linalg.lstsq(instruments, exog, rcond=1e-10)[0]
    weights = np.linalg.pinv(fitted)
    params = weights @ DATA["y"]
    cov = weights * (DATA["y"] - exog @ params).to_numpy() ** 2 @ weights.T
    return exog @ params, np.sqrt((exog @ cov * exog).sum(axis=1))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("nonrobust",), {"cov_type": "unadjusted", "debiased": True}),
        (("HC0",), {"cov_type": "robust"}),
        (("HC1",), {"cov_type": "robust", "debiased": True}),
        (("cluster", {"groups": "g"}), {"cov_type": "clustered", "clusters": DATA["g"], "debiased": True}),
        (("HAC", {"maxlags": 3}), {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
@pytest.mark.parametrize("weights", [None, DATA["weight"]], ids=["plain", "weighted"])
def test_at_given_bins_it_equals_linearmodels(ours, theirs, weights):
    iv = pytest.importorskip("linearmodels.iv")
    res = uif.series("y ~ s(x, nbins=2) + w", DATA, weights=weights, **IV).fit(*ours, small_sample=False)
    expected = iv.IV2SLS(DATA["y"], DATA["w"], basis("x", 2, 3), basis("z", 8, 4), weights=weights).fit(
        **theirs
    )
    order = [1, 2, 3, 4, 5, 0]
    assert_allclose(
        [res.params, res.bse], [expected.params.iloc[order], expected.std_errors.iloc[order]], 1e-6
    )
    assert_allclose(res.resid, expected.resids, atol=1e-7)
    rows = np.column_stack([0 * GRID + np.average(DATA["w"], weights=weights), basis("x", 2, 3, GRID)])
    found = res.band(grid=GRID, nsims=100).to_frame()
    assert_allclose(found["center"], rows @ expected.params, 1e-6)
    assert_allclose(found["se"] ** 2, np.diag(rows @ expected.cov.to_numpy() @ rows.T), 1e-6)


X, Z, W, Z2, PRICE = (
    basis("x", 1, 3),
    basis("z", 4, 4),
    DATA[["w"]].values,
    DATA[["z2"]].values,
    DATA[["p"]].values,
)
A, BINS = (DATA[["arm"]] == "a").values, pd.get_dummies(DATA["z"].round().clip(-2, 2)).values * 1.0
CASES = {
    "a product": (
        "{x} + w + x:w",
        "x",
        ["z", "z:w"],
        [X, W, DATA["x"] * DATA["w"]],
        [Z, W, DATA["z"] * DATA["w"]],
    ),
    "a spline of one's own": ("{x}", "x", "s(z, nbins=3, degree=2)", [X], [basis("z", 3, 2)]),
    "categories": ("{x}", "x", "C(np.clip(np.round(z), -2, 2))", [X], [BINS]),
    "few values": ("{x}", "x", "np.clip(np.round(z), -2, 2)", [X], [BINS]),
    "groups": ("s(x, nbins=1, by=arm)", "x", "z", [X * A, X * ~A], [Z * A, Z * ~A]),
    "an exogenous multiplier": ("{x} + {x}:w", "x", "z", [X, X * W], [Z, Z * W]),
    "an endogenous multiplier": ("{x} + {x}:p", "p", "z2", [X, X * PRICE], [X, X * Z2]),
    "an endogenous control": ("{x} + p + w", "p", "z2", [X, PRICE, W], [X, Z2, W]),
    "two of each": ("{x} + p", ["x", "p"], ["z", "z2"], [X, PRICE], [basis("z", 2, 4), basis("z2", 2, 4)]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_term_gets_its_instruments(name):
    terms, endogenous, instruments, *columns = CASES[name]
    formula = "y ~ " + terms.format(x="s(x, nbins=1)")
    res = uif.series(formula, DATA, endogenous=endogenous, instruments=instruments).fit("HC0")
    fitted, se = two_stage(*columns)
    assert_allclose([res.fittedvalues, res.get_prediction().se_mean], [fitted, se], atol=1e-6)


def test_absorbed_effects_equal_dummies():
    absorbed, dummies = (
        uif.series(f"y ~ s(x, nbins=2) + w {effects}", DATA, **IV).fit("HC1") for effects in ("| t", "+ C(t)")
    )
    assert_allclose([absorbed.params["w"], absorbed.bse["w"]], [dummies.params["w"], dummies.bse["w"]])
    assert_allclose(absorbed.first_stage_f, dummies.first_stage_f)
    assert_allclose(absorbed.predict(DATA), dummies.fittedvalues, atol=1e-7)


def test_the_first_stage_f_is_the_usual_one():
    first = sm.OLS(DATA["x"], np.column_stack([Z, W])).fit()
    usual = first.compare_f_test(sm.OLS(DATA["x"], sm.add_constant(W)).fit())[0]
    assert_allclose(uif.series("y ~ s(x, nbins=1) + w", DATA, **IV).fit("nonrobust").first_stage_f, usual)
    robust = sm.OLS(DATA["x"], sm.add_constant(DATA["z"])).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["g"]}
    )
    model = uif.series(f"y ~ {LINE}", DATA, endogenous="x", instruments="s(z, degree=1, nbins=1)")
    assert_allclose(model.fit("cluster", {"groups": "g"}).first_stage_f, robust.tvalues["z"] ** 2)


@pytest.mark.parametrize(("bins", "options"), [("auto", {}), ("adaptive", {"cov_type": "HAC"})])
def test_the_band_holds_the_curve_that_least_squares_misses(bins, options):
    def truth(x):
        return 2 * np.sin(3 * x) + DATA["w"].mean()

    res = uif.series(f"y ~ s(x, nbins={bins!r}) + w", DATA, **IV).fit(**options)
    assert res.band(nsims=500).covers(truth) and res.spec_test("linear", nsims=500).reject
    assert not uif.series("y ~ s(x) + w", DATA).fit().band(nsims=500).covers(truth)
    assert abs(res.get_margeff().margeff[0] - 2 * np.sin(3)) < 2.5 * res.get_margeff().margeff_se[0]


@pytest.mark.parametrize("small_sample", [True, False])
def test_a_null_is_fitted_with_the_instruments_too(small_sample):
    data = DATA.assign(y=DATA["y"] - 2 * np.sin(3 * DATA["x"]) + DATA["x"])
    res = uif.series("y ~ s(x) + w", data, **IV).fit(small_sample=small_sample)
    assert not res.spec_test("linear", nsims=500).reject


def test_stronger_instruments_carry_more_bins():
    weak, strong = (uif.series("y ~ s(x) + w", market(strength=each), **IV).fit() for each in (0.45, 0.99))
    assert weak.nbins <= 2 and strong.nbins >= 6


def test_weak_instruments_draw_a_warning():
    with pytest.warns(uif.InferenceWarning, match="instruments are weak"):
        res = uif.series("y ~ s(x)", DATA, endogenous="x", instruments="noise").fit()
    assert res.first_stage_f < 3 and "weak" in str(res.summary())
    with pytest.warns(uif.InferenceWarning, match="instruments are weak"):  # z predicts both, and in one way
        data = DATA.assign(p=DATA["x"] + DATA["z2"] / 10)
        uif.series("y ~ s(x) + p", data, endogenous=["x", "p"], instruments=["z", "noise"]).fit()


def test_rows_without_an_instrument_are_dropped_and_lags_stay_within_entities():
    data = DATA.assign(before=DATA.groupby("g")["z"].shift(-1)).rename(columns={"z2": "odd name"})
    lagged = data.assign(own=data.groupby("g")["before"].shift())
    ours, expected = (
        uif.series("y ~ s(x, nbins=1)", frame, endogenous="x", instruments=[z, "odd name"], **options).fit()
        for frame, z, options in [
            (data.sample(frac=1, random_state=0), "lag(before)", {"entity": "g", "time": "t"}),
            (lagged.dropna(subset="own"), "own", {}),
        ]
    )
    assert ours.nobs == 1140 and "lag(before) (60)" in str(ours.summary())
    assert_allclose(ours.params, expected.params)


@pytest.mark.parametrize("formula", ["y ~ s(x, nbins='adaptive') + w", "y ~ s(x) + s(w) | t"])
def test_it_is_saved_drawn_and_tabled(formula, tmp_path):
    res = uif.series(formula, DATA, endogenous="x", instruments=["s(z)", "arm"]).fit(
        "cluster", {"groups": "g"}
    )
    res.save(tmp_path / "fit")
    for other in (uif.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert other.first_stage_f == res.first_stage_f
        pd.testing.assert_frame_equal(*(each.band("x", nsims=100).to_frame() for each in (other, res)))
    assert "First-stage F" in str(uif.table([res])) and res.plot("x", points=True, nsims=100).axes
    assert res.band("x", method="wild", nsims=100).critical_value > 2


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x)", {"instruments": "I(z > 0)"}, "Too few instruments: s.x. has 3 .* can identify 1"),
        ("s(x, nbins=4)", {"instruments": "s(z, nbins=1, degree=3)"}, "Too few instruments"),
        ("s(x) + p", {"endogenous": ["x", "p"]}, "each of 'x', 'p' needs one of its own"),
        ("s(x) | g", {"instruments": "g"}, "Too few instruments"),
        ("s(x)", {"instruments": None}, "need both"),
        ("s(x)", {"endogenous": None}, "need both"),
        ("s(x)", {"endogenous": "p"}, "no regressor reads"),
        ("s(x)", {"instruments": "np.log(x)"}, "reads the outcome or an endogenous variable"),
        ("s(x)", {"instruments": "I(0 * z + 2.5)"}, "constant"),
        ("s(x) + x:w", {}, "add the instrument 'z:w'"),
        ("s(x) + z", {}, "is in the formula too"),
        ("s(x, w)", {}, "surface"),
        ("s(w, by=arm)", {"endogenous": "arm"}, "must be exogenous"),
        ("s(x, nbins='dpi')", {}, "a number of bins"),
    ],
)
def test_what_is_not_identified_is_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        uif.series(f"y ~ {terms}", DATA, **IV | options).fit()


def test_a_binary_instrument_gives_walds_estimate():
    res = uif.series(f"y ~ {LINE}", DATA, endogenous="x", instruments="I(z > 0)").fit()
    gaps = DATA.groupby(DATA["z"] > 0)[["y", "x"]].mean().diff().iloc[1]
    assert_allclose(res.get_margeff().margeff, gaps["y"] / gaps["x"])


def test_nothing_falls_back_on_least_squares():
    with pytest.raises(ValueError, match="for least squares"):
        uif.select_nbins("y ~ s(x)", DATA, **IV)
    with pytest.raises(TypeError, match="series"):
        uif.binscatter("y ~ s(x)", DATA, **IV)
    with pytest.raises(ValueError, match="bias_correction must be"):
        uif.series("y ~ s(x, nbins=1)", DATA, **IV).fit(bias_correction="plugin")


def test_a_straight_line_is_textbook_two_stage_least_squares():
    z, u, e = np.random.default_rng(3).normal(size=(3, 500))
    x, y = z + u, 2 * (z + u) + u + e
    res = uif.series("y ~ s(x, degree=1, nbins=1)", {"x": x, "y": y, "z": z}, endogenous="x", instruments="z")
    assert res.fit().get_margeff().margeff[0] == pytest.approx(np.cov(z, y)[0, 1] / np.cov(z, x)[0, 1])
