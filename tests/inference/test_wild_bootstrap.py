import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import unifinf as uif
from tests import simulated

DATA = simulated.panel().assign(few=lambda data: data["g"] % 9)
GRID = np.linspace(0.05, 0.95, 12)
PLAIN = {"small_sample": False, "bias_correction": None}
WILD = {"method": "wild", "nsims": 999}


def refitted(signs, codes):
    """The studentized change in the curve for each column of signs, by least squares on the new outcome."""
    knots = simulated.quantile_knots(DATA["x"], 2)
    exog, at = simulated.splines(DATA["x"], knots, 3), simulated.splines(GRID, knots, 3)
    ols = sm.OLS(DATA["y"].to_numpy(), exog).fit()
    ols = ols.get_robustcov_results("cluster", groups=codes, use_correction=False)
    outcomes = ols.fittedvalues[:, None] + ols.resid[:, None] * signs[codes]
    changes = at @ (np.linalg.lstsq(exog, outcomes, rcond=None)[0] - ols.params[:, None])
    return changes / ols.t_test(at).sd[:, None]


def test_by_cluster_it_equals_refitting_under_every_choice_of_signs():
    res = uif.series("y ~ s(x, nbins=2)", DATA).fit("cluster", {"groups": "few"}, **PLAIN)
    paths = refitted(np.array(list(itertools.product([-1, 1], repeat=9))).T, DATA["few"].to_numpy())
    options = {"grid": GRID, "method": "wild", "nsims": 20_000, "alpha": 0.2}
    for found, statistics in [
        (res.band(**options), np.abs(paths).max(axis=0)),
        (res.sup_t_test(alternative="larger", **options), paths.max(axis=0)),
        (res.sup_t_test(norm="l2", **options), np.sqrt((paths**2).mean(axis=0))),
    ]:
        # The simulation's standard error is 0.003, and the 512 choices make steps of 0.004.
        assert_allclose((statistics > found.critical_value).mean(), 0.2, atol=0.015)
    assert res.band(**options).critical_value != res.band(grid=GRID, alpha=0.2).critical_value


def test_by_row_it_equals_refitting():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(DATA), 3000))
    largest = np.abs(refitted(signs, np.arange(len(DATA)))).max(axis=0)
    band = uif.series("y ~ s(x, nbins=2)", DATA).fit(**PLAIN).band(grid=GRID, method="wild")
    assert_allclose((largest > band.critical_value).mean(), 0.05, atol=0.015)


FITS = {
    "rows": lambda: uif.series("y ~ s(x) + w1", DATA, absorb="arm").fit(),
    "two clusterings": lambda: uif.series("y ~ s(x)", DATA).fit("cluster", {"groups": ["g", "t"]}),
    "time": lambda: uif.series("y ~ s(x)", DATA).fit("HAC"),
    "time within entities": lambda: uif.series("y ~ s(x)", DATA, entity="g", time="t").fit("hac-panel"),
    "adaptive": lambda: uif.series("y ~ s(x, nbins='adaptive')", DATA).fit(),
    "binscatter": lambda: uif.binscatter("y ~ s(x)", DATA).fit(),
    "panel": lambda: uif.panel("y ~ s(x)", DATA, entity="g", time="t").fit(),
    "logit": lambda: uif.glm("I(y > y.median()) ~ s(x)", DATA, family="logit").fit(),
    "quantiles": lambda: uif.quantreg("y ~ s(x, nbins=2)", DATA).fit(q=[0.3, 0.7]),
}


@pytest.mark.parametrize("name", FITS)
def test_every_regression_has_one_near_its_gaussian_band(name):
    res = FITS[name]()
    wild, gaussian = res.band(**WILD), res.band(nsims=999)
    assert 0 < abs(wild.critical_value - gaussian.critical_value) < 0.25
    assert_allclose(wild.to_frame()[["center", "se"]], gaussian.to_frame()[["center", "se"]])


def test_the_tests_use_it_and_agree_with_the_band():
    res = uif.series("y ~ s(x, by=arm, nbins=2)", DATA).fit("cluster", {"groups": "g"})
    for method, *args in [("shape_test", "convex"), ("spec_test", "linear"), ("compare_groups",)]:
        wild, gaussian = (getattr(res, method)(*args, **options) for options in (WILD, {"nsims": 999}))
        assert wild.statistic == gaussian.statistic and "wild bootstrap" in str(wild.summary())
        assert 0 < abs(wild.critical_value - gaussian.critical_value) < 0.3
    options = WILD | {"grid": GRID[2:-2], "group": "b"}
    band = res.band(**options)
    for shift in (-1e-6, 1e-6):
        test = res.sup_t_test(band.to_frame()["upper"].to_numpy() + shift, **options)
        assert test.reject == (test.pvalue <= 0.05) == (shift > 0)


def test_it_is_seeded_and_survives_saving(tmp_path):
    res = uif.series("y ~ s(x)", DATA).fit("cluster", {"groups": "g"})
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        uif.load(tmp_path / "fit").band(**WILD).to_frame(), res.band(**WILD).to_frame()
    )
    assert res.band(rng=1, **WILD).critical_value != res.band(**WILD).critical_value


def test_on_dask_it_needs_clusters():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, 2)
    ours, expected = (
        uif.series("y ~ s(x, nbins=2)", data).fit("cluster", {"groups": "g"}) for data in (frame, DATA)
    )
    assert_allclose(ours.band(**WILD).critical_value, expected.band(**WILD).critical_value)
    with pytest.raises(ValueError, match="needs clusters"):
        uif.series("y ~ s(x, nbins=2)", frame).fit().band(**WILD)


def test_what_it_cannot_do_is_refused():
    res = uif.series("y ~ s(x, nbins=2)", DATA).fit()
    with pytest.raises(ValueError, match="'gaussian', 'wild'"):
        res.band(method="pairs")
    with pytest.raises(ValueError, match="needs nsims=10000"):
        res.band(alpha=1e-4, **WILD)
    with pytest.raises(ValueError, match="leave method out"):
        uif.trend("y ~ 1", DATA[["y"]][:200]).fit().band(**WILD)
