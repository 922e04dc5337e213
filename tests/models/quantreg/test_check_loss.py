"""Quantile fits against a linear program, and their errors against known answers."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import unifinf as uif

FOLDER = Path(__file__).parents[2] / "data"
DATA = pd.read_csv(FOLDER / "sample_nonlinear.csv")
REFERENCE = json.loads((FOLDER / "binsreg_nonlinear.json").read_text())
CASES = [case for case in REFERENCE["curves"] if case["model"] == "quantile"]


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_fit_is_the_linear_programs(case):
    model = uif.quantreg("y ~ s(x, nbins=6)" + "".join(f" + {name}" for name in case["controls"]), DATA)
    res = model.fit(q=case["quantile"], bias_correction=None, small_sample=False)
    band = res.band(grid=REFERENCE["grid"], deriv=case["deriv"], at=case["at"], nsims=100).to_frame()
    assert res.loss == pytest.approx(case["exact_loss"], rel=1e-10)
    assert_allclose(band["estimate"], case["exact_estimate"], atol=1e-7)


def least_loss(res, weights):
    """The dual program's maximum, by HiGHS."""
    x, y, bounds = res.model.exog, res.model.endog, np.outer(weights, [res.q - 1, res.q])
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize(("n", "q"), [(300, 0.2), (20_000, 0.5), (20_000, 0.95)])
def test_the_optimum_with_weights_groups_outliers_and_a_rare_dummy(n, q):
    """The larger samples are solved on a band of rows."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame(
        {"x": rng.lognormal(size=n), "g": rng.integers(2, size=n), "v": rng.lognormal(size=n)}
    )
    data = data.assign(y=np.log(data["x"]) + (1 + data["x"]) * rng.standard_cauchy(n), rare=np.arange(n) < 3)
    model = uif.quantreg("y ~ s(x, by=g, nbins=2, degree=2) + rare", data, weights="v")
    res = model.fit(q=q, bias_correction=None)
    assert res.loss == pytest.approx(least_loss(res, data["v"]), rel=1e-9)


def test_standard_errors_follow_a_spread_that_moves_with_x_and_a_control():
    rng = np.random.default_rng(3)
    x, w = rng.random(40_000), rng.integers(2, size=40_000)
    sd = (0.5 + 2 * x) * (1 + 2 * w)
    data = {"x": x, "w": w, "y": x + sd * rng.standard_normal(40_000)}
    fan = uif.quantreg("y ~ s(x, nbins=2) + w + w:x", data).fit(q=[0.5, 0.8], bias_correction=None)
    design = fan[0.5].model.exog
    breads = [np.linalg.inv(design.T * (stats.norm.pdf(stats.norm.ppf(q)) / sd) @ design) for q in fan.q]
    cov = np.block(
        [
            [(min(q, r) - q * r) * a @ design.T @ design @ b for r, b in zip(fan.q, breads)]
            for q, a in zip(fan.q, breads)
        ]
    )
    se = np.sqrt(np.diag(cov))
    assert_allclose(fan.bse, se, rtol=0.15)  # a local density has an error of about 5% here
    assert_allclose(fan.cov_params() / np.outer(fan.bse, fan.bse), cov / np.outer(se, se), atol=0.08)


@pytest.mark.parametrize("cov", [(), ("cluster", {"groups": "cluster"}), ("HAC",)])
@pytest.mark.parametrize("small_sample", [True, False])
def test_a_joint_band_is_each_quantiles_own_with_a_larger_critical_value(cov, small_sample):
    model, grid = uif.quantreg("y ~ s(x, nbins=3) + w1", DATA), np.linspace(0.1, 0.8, 15)
    fan, alone = (model.fit(*cov, q=q, small_sample=small_sample) for q in ([0.9, 0.1], 0.9))
    joint, single = fan.band(grid=grid), alone.band(grid=grid)
    assert joint.to_frame().index.names == ["q", "x"]
    pd.testing.assert_frame_equal(fan.band(q=0.9, grid=grid).to_frame(), single.to_frame())
    columns = ["estimate", "center", "se", "pointwise_lower", "pointwise_upper"]
    assert_allclose(joint.to_frame().loc[0.9, columns], single.to_frame()[columns])
    assert single.critical_value + 0.1 < joint.critical_value < single.critical_value + 0.4
    assert_allclose(fan.bse[0.9], alone.bse)
    gap, (low, high) = fan.band(q=(0.9, 0.1), grid=grid).to_frame(), (joint.to_frame().loc[q] for q in fan)
    assert_allclose(gap["center"], high["center"] - low["center"])
    # With independent rows the two quantiles have the correlation 0.1 * 0.1 / 0.09.
    correlation = (high["se"] ** 2 + low["se"] ** 2 - gap["se"] ** 2) / (2 * high["se"] * low["se"])
    assert 0.03 < correlation.mean() < (0.5 if cov else 0.2)


def test_a_growing_gap_is_found_and_a_constant_one_is_not():
    rng = np.random.default_rng(5)
    x, error = rng.random(3000), rng.standard_normal(3000)
    even, growing = (
        uif.quantreg("y ~ s(x)", {"x": x, "y": np.sin(3 * x) + sd * error}).fit(q=[0.1, 0.9])
        for sd in (1, 0.5 + 2 * x)
    )
    assert even.sup_t_test(q=(0.9, 0.1), reference="mean").pvalue > 0.1
    assert growing.sup_t_test(q=(0.9, 0.1), reference="mean").pvalue < 0.001
    assert growing.shape_test("increasing", q=(0.9, 0.1)).pvalue > 0.1
    assert growing.spec_test("linear", q=(0.9, 0.1)).pvalue > 0.05
    assert growing.spec_test("linear").pvalue < 0.001
    slopes = growing.get_margeff()
    assert slopes.names == ["x[0.1]", "x[0.9]"]
    assert (abs(slopes.margeff - np.sin(3) - 2 * stats.norm.ppf([0.1, 0.9])) < 3 * slopes.margeff_se).all()


def test_crossing_curves_are_rearranged_for_display_only():
    fan = uif.quantreg("y ~ s(x, nbins=8)", DATA[:400]).fit(q=[0.48, 0.5, 0.52])
    grid = np.linspace(0.1, 0.8, 50)
    fitted = fan.band(grid=grid).to_frame()["center"].to_numpy().reshape(3, -1)
    drawn = [line.get_ydata() for line in fan.plot(grid=grid, rug=False).axes[0].lines]
    assert (np.diff(fitted, axis=0) < 0).any()
    assert_allclose(drawn, np.sort(fitted, axis=0))
    assert "rearranged" in str(fan.summary())
    assert (fan.predict(rearrange=True).diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)


def test_a_fan_with_groups_is_saved_tested_and_tabulated():
    fan = uif.quantreg("y ~ s(x, by=w2, nbins=2) + w1", DATA).fit(q=[0.25, 0.75])
    again = pickle.loads(pickle.dumps(fan))
    pd.testing.assert_frame_equal(again.band(nsims=100).to_frame(), fan.band(nsims=100).to_frame())
    both, upper = (fan.band(group=(1, 0), grid=[0.3], **q).to_frame() for q in ({}, {"q": 0.75}))
    assert_allclose(both.loc[0.75, ["center", "se"]], upper[["center", "se"]])
    test = fan.t_test("w1[0.75] = w1[0.25]")
    assert_allclose(test.effect, fan.params[0.75]["w1"] - fan.params[0.25]["w1"])
    assert "w1{[}0.75{]}" in uif.table([fan])
    assert_allclose(again.predict(DATA), fan.fittedvalues, atol=1e-9)
    assert fan.plot(points=True, nsims=100).axes[0].get_ylabel() == "quantiles of y"


def test_the_dots_are_each_bins_quantile():
    res = uif.binscatter("y ~ s(x, nbins=6)", DATA, q=0.9).fit()
    lower = DATA.groupby(res.bin_index)["y"].agg(lambda y: np.quantile(y, 0.9, method="inverted_cdf"))
    assert_allclose(res.dots["estimate"], lower, atol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(res)).dots, res.dots)
    default, line = uif.binscatter("y ~ s(x)", DATA, q=0.9).fit(), uif.quantreg("y ~ s(x)", DATA).fit(q=0.9)
    pd.testing.assert_frame_equal(default.band(nsims=100).to_frame(), line.band(nsims=100).to_frame())
    assert default.plot(polynomial=1, nsims=100).axes[0].get_ylabel() == "0.9 quantile of y"


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_a_tail_quantile_reaches_further_from_the_median(q):
    """Uniform errors have no long tail, so only the lean for the sparsity's own error is left."""
    x, error = np.random.default_rng(0).random((2, 3000))
    band = uif.quantreg("y ~ s(x)", {"x": x, "y": x + error}).fit(q=q).band(trim=0.2, nsims=500).to_frame()
    ratio = np.median((band["upper"] - band["center"]) / (band["center"] - band["lower"]))
    assert np.sign(q - 0.5) * np.log(ratio) > 0.06


@pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")
@pytest.mark.parametrize("nobs", [3000, 60_000])
def test_the_order_of_heaped_rows_does_not_move_the_band(nobs):
    """More rows than coefficients lie on the fit, and in the larger sample a subsample would differ."""
    rng = np.random.default_rng(0)
    x = rng.integers(20, 60, nobs)
    data = pd.DataFrame({"x": x, "y": np.round(np.sqrt(x) * rng.lognormal(size=nobs))})
    first, second = (
        uif.quantreg("y ~ s(x, nbins=4)", rows).fit(q=0.75).band().to_frame()
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first["upper"] - first["lower"], second["upper"] - second["lower"], rtol=1e-3)
