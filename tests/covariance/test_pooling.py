"""The variance pooled over neighbours in x, against a row-by-row transcription and against known answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.simulated import dense_design

POOL = {"pool": True}
GRID = np.linspace(0.03, 0.97, 9)


def skewed(n=150, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.sort(rng.random(n)), "w1": rng.normal(size=n), "w2": rng.normal(size=n)})
    return data.assign(y=data["w1"] + (0.5 + data["x"]) * rng.lognormal(size=n), g=rng.permutation(n) % 30)


def test_independent_rows_equal_a_transcription():
    """With 150 rows each is a strip, so the neighbours are exactly the 41 nearest in rank."""
    data = skewed()
    design, at = dense_design(data, 3, 3, GRID)
    a = at @ np.linalg.pinv(design)
    hat = design @ np.linalg.pinv(design)
    resid, seen = data["y"].to_numpy() - hat @ data["y"].to_numpy(), 1 - np.diag(hat)
    starts = np.clip(np.arange(150) - 20, 0, 150 - 41)
    near = (np.arange(150) >= starts[:, None]) & (np.arange(150) < starts[:, None] + 41)
    variance = near @ resid**2 / (near @ seen)
    shares = a**2 * variance
    df = shares @ (near @ seen) / shares.sum(axis=1) + (a**2).sum(axis=1) ** 2 / (a**4).sum(axis=1)
    se = np.sqrt(np.maximum(shares.sum(axis=1), a**2 @ (resid**2 / seen)))
    z, cubes = resid / np.sqrt(variance), a**3 * variance**1.5
    tilt = np.mean(z**3) / np.mean(z**2) ** 1.5 * cubes.sum(axis=1) / np.abs(cubes).sum(axis=1) / np.sqrt(df)

    band = uif.series("y ~ s(x, degree=2, nbins=3) + w1 + w2", data).fit("HC1", POOL).band(grid=GRID)
    ours, t = band.to_frame(), stats.t.isf(stats.norm.sf(band.critical_value), df)
    assert_allclose(ours[["se", "df"]], np.c_[se, df], rtol=1e-8)
    assert (tilt > 0).all()
    assert_allclose(ours["center"] - ours["lower"], t * se, rtol=1e-8)
    above = (ours["upper"] - ours["center"]) / se
    assert_allclose(above**2, t**2 * (1 + tilt * above), rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {"cov_type": "HAC"}]
)
def test_a_band_turns_over_with_the_outcome_and_its_test_rejects_at_its_edges(options):
    data = skewed(400)
    res, mirror = (uif.series(f"{y} ~ s(x) + w1", data).fit(**options) for y in ("y", "I(7 - 1000 * y)"))
    frame = res.band().to_frame()
    assert_allclose(mirror.band().to_frame()["lower"], 7 - 1000 * frame["upper"], rtol=1e-6)
    assert (frame["upper"] - frame["center"] > 1.05 * (frame["center"] - frame["lower"])).all()
    for edge in ("lower", "upper"):
        assert res.sup_t_test(frame[edge].to_numpy()).pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("cov_type", ["HC1", "cluster", "HAC"])
def test_pooling_leaves_the_coefficients_and_is_the_default_only_for_automatic_bins(cov_type):
    data, groups = skewed(400), {"groups": "g"} if cov_type == "cluster" else {}
    automatic = uif.series("y ~ s(x) + w1", data).fit(cov_type, groups)
    model = uif.series(f"y ~ s(x, nbins={automatic.nbins}) + w1", data)
    given, asked = model.fit(cov_type, groups), model.fit(cov_type, groups | POOL)
    declined = uif.series("y ~ s(x) + w1", data).fit(cov_type, groups | {"pool": False})
    assert_allclose(np.r_[automatic.params, automatic.bse], np.r_[given.params, given.bse])
    assert_allclose(automatic.band().to_frame(), asked.band().to_frame())
    assert_allclose(declined.band().to_frame(), given.band().to_frame())
    assert automatic.band().to_frame()["df"].min() > 7 + given.band().to_frame()["df"].min()


@pytest.mark.parametrize("power", [0, 1])
def test_weights_may_be_sampling_weights_or_inverse_variances(power):
    rng, n = np.random.default_rng(0), 6000
    data = pd.DataFrame({"x": rng.random(n), "w1": rng.normal(size=n), "w2": rng.normal(size=n)})
    weights = rng.lognormal(0, 0.8, n)
    data["y"] = rng.normal(size=n) / weights ** (power / 2)
    design, at = dense_design(data, 3, 3, GRID, weights=weights)
    a = at @ np.linalg.solve(design.T * weights @ design, design.T * weights)
    res = uif.series("y ~ s(x, degree=2, nbins=3) + w1 + w2", data, weights=weights).fit("HC1", POOL)
    ratio = res.band(grid=GRID).to_frame()["se"] / np.sqrt(a**2 @ weights**-power)
    assert ratio.between(0.9, 1.2).all()


def test_the_cluster_model_finds_the_true_variance_of_levels_and_of_slopes():
    """A shock to a cluster multiplies the variance of a level by ten, and leaves that of a slope."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(60), 100)
    data = pd.DataFrame(rng.normal(size=(6000, 3)), columns=["x", "w1", "w2"]).assign(g=g)
    data["y"] = rng.normal(size=60)[g] + rng.normal(size=6000)
    res = uif.series("y ~ s(x, degree=2, nbins=3) + w1 + w2", data).fit("cluster", {"groups": "g"} | POOL)
    grid = np.array([data["x"].min(), -1, 0, 0.01, data["x"].max()])
    design, at = dense_design(data, 3, 3, grid)
    a = at @ np.linalg.pinv(design)

    def true_se(a):
        return np.sqrt((a**2).sum(axis=-1) + (a.reshape(-1, 60, 100).sum(axis=2) ** 2).sum(axis=1))

    assert_allclose(res.band(grid=grid).to_frame()["se"], true_se(a), rtol=0.25)
    assert_allclose(
        res.band(grid=[0.005], deriv=1).to_frame()["se"], true_se((a[3] - a[2]) / 0.01), rtol=0.25
    )


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(500) % 250}}]
)
def test_a_value_without_events_gets_about_wilsons_limit(flip, options):
    x = np.repeat(np.arange(5), 100)
    y = np.tile(np.arange(100), 5) < 4 * x  # 0, 4, 8, 12 and 16 events
    first = uif.binscatter("y ~ s(x)", {"x": x, "y": y ^ flip}).fit(**options).band().to_frame().iloc[0]
    wilson = 1.96**2 / (100 + 1.96**2)
    reach = 1 - first["pointwise_lower"] if flip else first["pointwise_upper"]
    assert 0.6 * wilson < reach < 1.5 * wilson


def test_given_bins_without_events_are_warned_of():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    model = uif.binscatter("y ~ s(x, nbins=10)", {"x": x, "y": rng.random(2000) < x**4})
    with pytest.warns(uif.InferenceWarning, match="hardly varies.*'pool': True"):
        model.fit().band()
    assert model.fit("HC1", POOL).band().covers(lambda x: x**4)


def test_a_band_is_infinite_only_for_a_group_that_lies_in_one_cluster():
    data = skewed(600).assign(k=lambda d: d["g"] == 0)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    lonely = data.assign(x=data["x"] + 0.5 * data["k"])
    assert np.isfinite(uif.series("y ~ s(x)", lonely).fit(**clustered).band().to_frame()).all(axis=None)
    with pytest.warns(uif.InferenceWarning, match="unbounded"):
        upper = uif.series("y ~ s(x, by=k)", data).fit(**clustered).band().to_frame()["upper"]
    assert np.isinf(upper[True]).all() and np.isfinite(upper[False]).all()


def test_the_working_model_adds_no_clusters():
    res = uif.series("y ~ s(x)", skewed(600).assign(g=np.arange(600) % 9)).fit("cluster", {"groups": "g"})
    assert res.band().to_frame()["df"].max() <= 8


def test_lags_at_their_cap_are_told_once():
    rng = np.random.default_rng(0)
    model = uif.series("y ~ s(x)", {"x": rng.random(200), "y": rng.normal(size=200).cumsum()})
    with pytest.warns(uif.InferenceWarning, match="stopped at their cap of 40") as caught:
        text = model.fit("HAC").summary().as_text()
    assert len(caught) == 1 and "at their cap" in text
    assert "cap" not in model.fit("HAC", {"maxlags": 40}).summary().as_text()
