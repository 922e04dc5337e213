"""What only long samples use, against statsmodels and against the plain way."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import unifinf as uif
from unifinf._linalg import banded_residuals
from unifinf.basis.line import Spline
from unifinf.data.frames.columns import Labels
from unifinf.estimators import likelihood
from unifinf.rows import binned, blocks, pieces


def simulate(nobs):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((nobs, 4)), columns=["x", "v", "w", "weight"]) + 0.1
    mean = np.sin(3 * data["x"]) - data["v"] ** 2 + data["w"]
    return data.assign(
        y=mean + rng.normal(size=nobs),
        event=1 * (mean + rng.logistic(size=nobs) > 0),
        count=rng.poisson(np.exp(mean) * data["weight"]),
        z=data["x"] + rng.normal(size=nobs) / 10,
        g=rng.integers(2, size=nobs),
        unit=rng.integers(40, size=nobs),
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(size=n),
        lambda rng, n: 1.0 * rng.integers(5, size=n),
        lambda rng, n: np.r_[1e15, -3e14, rng.random(n)],
        lambda rng, n: 1 + rng.integers(9, size=n) * 2e-16,
        lambda rng, n: np.exp(20 * rng.normal(size=n)),
    ],
)
@pytest.mark.parametrize("count", [10_001, 2**15 + 1, 2**17 - 1])
def test_the_order_of_long_arrays_is_numpys_stable_one(draw, count):
    values = draw(np.random.default_rng(0), count)
    assert_array_equal(blocks.sorting_order(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64"])
def test_whole_numbers_are_coded_as_pandas_codes_them(dtype):
    values = pd.Series(np.random.default_rng(0).choice([-120, -3, 0, 7, 120], 300), dtype=dtype)
    labels, (codes, levels) = Labels.of(values, "g"), pd.factorize(values, sort=True)
    assert_array_equal(labels.codes, codes)
    assert_array_equal(labels.levels, levels)


def test_curves_that_cut_each_others_bins_are_least_squares():
    data = simulate(40_000)
    formula = "y ~ s(x, nbins=3) + s(v, nbins=4, by=g) + s(x, nbins=2):w"
    res = uif.series(formula, data, weights="weight").fit("HC3")
    design = res._fit.reported.estimate.designs.block
    assert design.width < design.layout.width_within()
    expected = sm.WLS(res.model.endog, res.model.exog, weights=data["weight"]).fit(cov_type="HC3")
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-8)


@pytest.mark.parametrize("link", [sm.families.links.Logit(), sm.families.links.Probit()])
def test_a_likelihood_that_starts_from_a_subsample_is_at_its_maximum(link, monkeypatch):
    monkeypatch.setattr(likelihood, "_START_ROWS", 1000)
    family = sm.families.Binomial(link)
    res = uif.glm("event ~ s(x, nbins=3) + w", simulate(40_000), family=family).fit()
    expected = sm.GLM(res.model.endog, res.model.exog, family).fit(tol=1e-14, cov_type="HC0")
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-8)


FITS = {
    "additive": lambda d: uif.series("y ~ s(x, by=g) + s(v) + w", d, weights="weight").fit(),
    "varying": lambda d: uif.series("y ~ s(x) + s(x):w | unit", d).fit("cluster", {"groups": "unit"}),
    "instruments": lambda d: uif.series("y ~ s(x) + w", d, endogenous="x", instruments="z").fit(),
    "logit": lambda d: uif.glm("event ~ s(x) + s(v)", d, family="logit", weights="weight").fit(),
    "poisson": lambda d: uif.glm("count ~ s(x) + w", d, family="poisson", exposure="weight").fit(),
    "quantile": lambda d: uif.quantreg("y ~ s(x, by=g) + s(v)", d).fit(q=0.7),
}


@pytest.mark.parametrize("name", FITS)
def test_results_do_not_depend_on_how_the_rows_are_cut(name, monkeypatch):
    def results():
        res = FITS[name](simulate(1500))
        return [res.params, res.bse, res.band(term=0).to_frame()[["center", "se"]]]

    whole = results()
    monkeypatch.setattr(blocks, "_RUN", 97)
    monkeypatch.setattr(pieces, "_ROWS_TO_CUT", 3)
    monkeypatch.setattr(binned, "_KEPT_ELEMENTS", 0)
    for found, expected in zip(results(), whole):
        assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("points", [500, 60, 25])
def test_banded_residuals_are_those_of_least_squares_even_if_bins_are_empty(points):
    rng = np.random.default_rng(0)
    spline, x = Spline(np.linspace(0, 1, 31), 2, 2), np.linspace(0, 1, points)
    x = x[(x < 0.4) | (x > 0.7)]
    bins, matrix = spline.bins(x), np.zeros((len(x), spline.size))
    np.put_along_axis(matrix, spline.columns[bins], spline.values(x, bins, 0).T, axis=1)
    y = 1e5 * x + rng.normal(size=len(x))
    coefficients, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-9)
    resid, found = banded_residuals(sparse.csr_array(matrix), y)
    assert found == rank < spline.size
    assert_allclose(resid, y - matrix @ coefficients, atol=1e-6)
