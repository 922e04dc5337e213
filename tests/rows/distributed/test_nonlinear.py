"""Quantiles and generalised linear models on partitions, beside their fits in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.estimators import gathered_optimum
from unifinf.rows.blocks import Rows

pytestmark = pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.mark.parametrize(("family", "options"), [("probit", CLUSTERS), ("poisson", {})])
def test_glm(family, options, frame, partitioned, assert_same):
    frame["event"] = (frame["y"] > 52.5).astype(float).where(frame["y"].notna())
    models = [
        uif.glm("event ~ s(x, nbins=3) + w + kind", data, family=family, weights="weight")
        for data in (partitioned(frame), frame)
    ]
    assert_same(*(model.fit(**options) for model in models))


def test_a_small_quantile_fit_is_the_same(frame, partitioned, assert_same):
    ours, expected = (
        uif.quantreg("y ~ s(tied, nbins=3) + w + kind", data, weights="weight").fit(q=0.8, **CLUSTERS)
        for data in (partitioned(frame), frame)
    )
    assert_same(ours, expected)
    assert (ours.loss, ours.prsquared) == pytest.approx((expected.loss, expected.prsquared), rel=1e-9)
    for name in ("resid", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(ours, name).compute(), getattr(expected, name), atol=1e-8)


@pytest.mark.parametrize("options", [{}, CLUSTERS])
def test_several_quantiles(options, frame, partitioned):
    ours, expected = (
        uif.quantreg("y ~ s(x, nbins=2) + w", data).fit(q=[0.25, 0.75], **options)
        for data in (partitioned(frame, [0, 1000, 3000]), frame)
    )
    pd.testing.assert_frame_equal(ours.cov_params(), expected.cov_params(), rtol=1e-6)
    bands = [fit.band(q=(0.75, 0.25), nsims=500).to_frame() for fit in (ours, expected)]
    pd.testing.assert_frame_equal(*bands, rtol=1e-6)


@pytest.mark.parametrize("reach", [4.0, 0.3])
def test_the_optimum_is_exact_from_a_part_of_the_rows(reach, frame, partitioned, monkeypatch):
    """A short reach leaves rows on the wrong side, which must be found. One dummy has three rows."""
    monkeypatch.setattr(gathered_optimum, "FEWEST_ROWS", 0)
    monkeypatch.setattr(gathered_optimum, "REACH", reach)
    frame["rare"] = frame.index.isin([5, 900, 2500])
    ours, expected = (
        uif.quantreg("y ~ s(x, nbins=2) + w + rare", data, weights="weight").fit(q=0.7, bias_correction=None)
        for data in (partitioned(frame), frame)
    )
    assert len(ours._estimate.rows) < 600
    pd.testing.assert_series_equal(ours.params, expected.params, atol=1e-7)
    assert ours.prsquared == pytest.approx(expected.prsquared, abs=1e-4)
    # The scores of the rows on the fit are those that solve the estimating equations.
    total = ours._estimate.blocks.sum(lambda block: block.design.project(block.scores))
    np.testing.assert_allclose(total, 0, atol=1e-6)


def test_a_large_quantile_fit_is_within_a_tenth_of_a_standard_error(monkeypatch):
    rng, nobs, sizes, gathered = np.random.default_rng(1), 200_000, [], Rows.gathered
    frame = pd.DataFrame({"x": rng.beta(2, 4, nobs), "w": rng.standard_normal(nobs)})
    frame["y"] = np.sin(5 * frame["x"]) + frame["w"] + (0.5 + frame["x"]) * rng.exponential(size=nobs)
    monkeypatch.setattr(Rows, "gathered", lambda parts: sizes.append(sum(map(len, parts))) or gathered(parts))
    ours, expected = (
        uif.quantreg("y ~ s(x, nbins=6) + w", data).fit(q=0.9)
        for data in (dd.from_pandas(frame, npartitions=3), frame)
    )
    assert max(sizes) < 0.26 * nobs
    pd.testing.assert_series_equal(ours.params, expected.params, atol=1e-7)
    first, second = (fit.band(nsims=500).to_frame() for fit in (ours, expected))
    for name in ("center", "lower", "upper"):
        assert (abs(first[name] - second[name]) < 0.1 * second["se"]).all()


def test_too_many_rows_to_gather(frame, partitioned, monkeypatch):
    monkeypatch.setattr(gathered_optimum, "MOST_ROWS", 1000)
    with pytest.raises(ValueError, match=r"rows of the Dask DataFrame to one machine.*fewer bins"):
        uif.quantreg("y ~ s(x, nbins=2)", partitioned(frame)).fit()


def test_a_constant_outcome_is_refused(frame, partitioned):
    with pytest.raises(ValueError, match="y is constant"):
        uif.quantreg("y ~ s(x, nbins=2)", partitioned(frame.assign(y=0.1))).fit()


def test_the_order_of_tied_rows_does_not_matter():
    """Partitions have no common order, so the density at a quantile must not depend on one."""
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.integers(0, 12, 12_000), "y": rng.standard_normal(12_000)})
    first, second = (
        uif.quantreg("y ~ s(x, nbins=2)", data).fit().bse for data in (frame, frame.sort_values("y"))
    )
    pd.testing.assert_series_equal(first, second, rtol=1e-3)
