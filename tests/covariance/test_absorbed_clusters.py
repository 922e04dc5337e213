"""Clusters with absorbed effects, a few at a time, against the general route with all of them at once."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif


def sample(n=1500):
    """Uneven clusters, cells that are mostly single rows, and a control that one cluster alone determines."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.beta(2, 4, n), "wt": rng.lognormal(0, 0.5, n)})
    data["a"], data["b"] = (120 * rng.random(n) ** 1.5).astype(int), rng.integers(50, size=n)
    data["w"] = rng.standard_normal(n)
    data["lone"] = (data["a"] == 3) * rng.standard_normal(n)
    return data.assign(y=np.sin(5 * data["x"]) + data["w"] + np.cos(data["a"]) + rng.standard_normal(n))


@pytest.mark.parametrize(
    ("groups", "nbins", "weights"), [("a", 4, None), ("b", 40, None), ("a", 40, "wt"), (["a", "b"], 8, "wt")]
)
def test_band_equals_that_of_the_general_route(monkeypatch, groups, nbins, weights):
    model = uif.series(f"y ~ s(x, nbins={nbins}) + w + lone", sample(), absorb=["a", "b"], weights=weights)

    def numbers():
        res = model.fit("cluster", {"groups": groups})
        return res.band(grid=np.linspace(0.05, 0.7, 8), nsims=500).to_frame(), res.cov_params()

    with monkeypatch.context() as patch:
        patch.setattr("unifinf.covariance.clusters.absorbed_block", lambda estimate: None)
        expected = numbers()
    monkeypatch.setattr("unifinf.covariance.absorbed_clusters._BATCH_ELEMENTS", 20_000)
    # By Gram matrices, then by rows, then by rows with sparse sums by level.
    for changes in (
        {},
        {"covariance.absorbed_clusters._GRAM_ELEMENTS": 3000},
        {"rows.absorbed._DENSE_ELEMENTS": 0, "rows.binned.BinnedDesign.has_sparse_sums": lambda *given: True},
    ):
        for name, value in changes.items():
            monkeypatch.setattr(f"unifinf.{name}", value)
        for ours, theirs in zip(numbers(), expected):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


def test_two_way_errors_equal_statsmodels_on_dummies():
    data = sample()
    res = uif.series("y ~ s(x, degree=1, nbins=1) + w", data, absorb=["a", "b"], weights="wt")
    theirs = smf.wls("y ~ x + w + C(a) + C(b)", data, weights=data["wt"])
    cov = theirs.fit(cov_type="cluster", cov_kwds={"groups": data[["a", "b"]].to_numpy()}).cov_params()
    assert res.fit("cluster", {"groups": ["a", "b"]}).bse["w"] ** 2 == pytest.approx(
        cov.loc["w", "w"], rel=1e-8
    )
