"""The calibration against refits that really leave the rows out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.simulated import dense_design, panel

DATA = panel()
G, T = DATA["g"].to_numpy(), DATA["t"].to_numpy()
GRID = np.linspace(0.02, 0.98, 9)
FORMULA = "y ~ s(x, degree=2, nbins=3) + w1 + w2"


class Dense:
    """The corrected fit by dense least squares."""

    def __init__(self, weighted):
        self.w = DATA["wt"].to_numpy() if weighted else np.ones(len(DATA))
        self.design, self.at = dense_design(DATA, 3, 3, GRID, weights=self.w)
        self.y = DATA["y"].to_numpy()
        self.influence = np.linalg.solve(self.design.T * self.w @ self.design, self.design.T * self.w)
        self.a = self.at @ self.influence
        self.resid = self.y - self.design @ self.influence @ self.y
        self.leverage = np.einsum("ij,ji->i", self.design, self.influence)

    def jackknife(self, sets):
        root = np.sqrt(self.w)
        refits = [
            np.linalg.lstsq((self.design * root[:, None])[~s], (self.y * root)[~s], rcond=None)[0]
            for s in sets
        ]
        return ((self.at @ np.transpose(refits) - (self.a @ self.y)[:, None]) ** 2).sum(axis=1)

    def concentration(self, sets):
        return ((self.a**2 @ np.transpose(sets)) ** 2).sum(axis=1) / (self.a**2).sum(axis=1) ** 2


def frame(weighted, cov_type, cov_kwds=None, **model):
    res = uif.series(FORMULA, DATA, weights="wt" if weighted else None, **model).fit(cov_type, cov_kwds)
    return res.band(grid=GRID).to_frame()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 1), ("HC1", 1), ("HC2", 1), ("HC3", 2)])
def test_rows(weighted, cov_type, power):
    dense, ours = Dense(weighted), frame(weighted, cov_type)
    assert_allclose(ours["se"] ** 2, dense.a**2 @ (dense.resid**2 / (1 - dense.leverage) ** power), rtol=1e-8)
    assert_allclose(ours["df"], 1 / dense.concentration(np.eye(len(DATA))), rtol=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_clusters(weighted):
    dense, ours = Dense(weighted), frame(weighted, "cluster", {"groups": "g"})
    sets = [g == G for g in range(12)]
    assert_allclose(ours["se"] ** 2, dense.jackknife(sets) * 11 / 12, rtol=1e-8)
    assert_allclose(ours["df"], np.minimum(1 / dense.concentration(sets), 11), rtol=1e-8)


def test_a_specification_test_takes_half_of_what_the_jackknife_adds():
    dense, sets = Dense(False), np.array([g == G for g in range(12)])
    grid = np.linspace(DATA["x"].min(), DATA["x"].max(), 7)
    at, line = dense_design(DATA, 3, 3, grid)[1], np.c_[np.ones(300), DATA[["x", "w1", "w2"]]]
    curve, null = at @ dense.influence, np.c_[np.ones(7), grid, at[:, -2:]] @ np.linalg.pinv(line)
    refits = [at @ np.linalg.lstsq(dense.design[~s], dense.y[~s], rcond=None)[0] for s in sets]
    left_out, scores = curve @ dense.y - np.array(refits), sets * dense.resid
    influences = (left_out + scores @ curve.T) / 2 - scores @ null.T
    t = np.abs((curve - null) @ dense.y) / np.sqrt((influences**2).sum(axis=0) * 11 / 12)
    shares = (curve - null) ** 2 @ sets.T
    df = np.minimum(shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1), 11)
    ours = uif.series(FORMULA, DATA).fit("cluster", {"groups": "g"}).spec_test("linear", grid=7)
    assert ours.statistic == pytest.approx(stats.norm.isf(stats.t.sf(t, df)).max(), rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "model", "times", "nperiods"),
    [
        ("HAC", {}, np.arange(300), 300),
        ("HAC", {"time": T + 27 * G}, T + 27 * G, 300),
        ("hac-panel", {"entity": "g", "time": "t"}, T + 100 * G, 300),
        ("hac-groupsum", {"time": "t"}, T, 25),
    ],
)
def test_windows(weighted, cov_type, model, times, nperiods):
    length = 5
    dense, ours = Dense(weighted), frame(weighted, cov_type, {"maxlags": length - 1}, **model)
    sets = [s for end in range(times.max() + length) if (s := (times <= end) & (times > end - length)).any()]
    assert_allclose(ours["se"] ** 2, dense.jackknife(sets) / length * (1 - length / nperiods), rtol=1e-8)
    gain = 3 * length**2 / (2 * length**2 + 1)
    df = gain * length / dense.concentration(sets) - (gain - 1)
    assert_allclose(ours["df"], df - 2 * (gain - 1) * (1 - 1 / df), rtol=1e-8)


def test_another_kernel_is_kept():
    dense, ours = Dense(False), frame(False, "HAC", {"maxlags": 3, "kernel": "parzen"})
    scores = dense.a * dense.resid / (1 - dense.leverage)
    kernel = np.array([1, 0.71875, 0.25, 0.03125, 0])[
        np.minimum(np.abs(np.subtract.outer(*[np.arange(300)] * 2)), 4)
    ]
    assert_allclose(ours["se"] ** 2, np.einsum("ij,jk,ik->i", scores, kernel, scores), rtol=1e-8)


def test_two_way_lies_between_the_usual_combination_and_the_sum():
    dense, ours = Dense(False), frame(False, "cluster", {"groups": ["g", "t"]})
    first, second = (frame(False, "cluster", {"groups": name}) for name in ("g", "t"))
    total, overlap = (
        first["se"] ** 2 + second["se"] ** 2,
        dense.jackknife(np.eye(300, dtype=bool)) * 299 / 300,
    )
    assert (ours["se"] ** 2 >= np.maximum(total - overlap, total / 2) * (1 - 1e-9)).all()
    assert (ours["se"] ** 2 < total).all()
    assert_allclose(ours["df"], np.minimum(first["df"], second["df"]))


def test_nonrobust_has_the_residual_degrees_of_freedom():
    dense, ours = Dense(False), frame(False, "nonrobust")
    assert (ours["df"] == 300 - 8).all()
    assert_allclose(ours["se"] ** 2, (dense.a**2).sum(axis=1) * (dense.resid @ dense.resid) / 292)


def test_half_width_is_students_quantile():
    band = uif.series(FORMULA, DATA).fit("cluster", {"groups": "g"}).band()
    f = band.to_frame()
    assert_allclose(
        f["upper"] - f["center"],
        f["se"] * stats.t.isf(stats.norm.sf(band.critical_value), f["df"]),
        rtol=1e-7,
    )
    assert_allclose(f["center"] - f["pointwise_lower"], f["se"] * stats.t.isf(0.025, f["df"]), rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "model"),
    [
        ("y ~ s(x, nbins=45) + w", {}, {}),
        ("y ~ s(x, nbins=45) + w", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {"weights": "wt"}),
        ("y ~ s(x, nbins=40) + w", {"cov_type": "HAC", "cov_kwds": {"maxlags": 10}}, {}),
        ("y ~ s(x, nbins=5) + w", {"cov_type": "HAC", "cov_kwds": {"maxlags": 30}}, {}),
        ("y ~ s(x, nbins=5) + w", {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 12}}, {"time": "g"}),
    ],
)
def test_shortcuts_for_large_problems_barely_move_the_band(monkeypatch, formula, options, model):
    rng, n = np.random.default_rng(0), 12_000
    x = pd.Series(rng.normal(size=n)).ewm(alpha=0.4).mean()
    data = pd.DataFrame(
        {"x": x, "w": rng.normal(size=n), "g": np.arange(n) // 20, "wt": rng.uniform(1, 2, n)}
    )
    data["y"] = x + pd.Series(rng.normal(size=n)).ewm(alpha=0.5).mean()
    widths = []
    for limit in (0, np.inf):
        monkeypatch.setattr("unifinf.covariance.leave_out._EXACT_WORK", limit)
        monkeypatch.setattr("unifinf.covariance.independent._EXACT_ROWS", limit)
        band = (
            uif.series(formula, data, **model).fit(**options).band(trim=0.002, grid=60, nsims=2000).to_frame()
        )
        widths.append(band["upper"] - band["lower"])
    change = np.abs(widths[0] / widths[1] - 1)
    assert 0 < change.median() < 0.005 and change.max() < 0.01


def lonely_cluster():
    return DATA.assign(x=np.where(G == 0, 2 + DATA["x"], DATA["x"]))


@pytest.mark.parametrize(
    "options",
    [{"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 30}}],
)
def test_a_stretch_that_one_cluster_decides_is_unbounded(options):
    res = uif.series("y ~ s(x, basis='piecewise', degree=0, knots=[0.5, 2])", lonely_cluster()).fit(**options)
    with pytest.warns(uif.InferenceWarning, match=r"x from 2\.\d+ to 2\.\d+.*unbounded.*trim"):
        band = res.band()
        assert res.sup_t_test(null=lambda x: np.where(x > 2, 1e9, band.to_frame()["center"])).pvalue > 0.99
        limits = res.plot().axes[0].get_ylim()
    f = band.to_frame()
    assert np.isinf(f.loc[f.index > 2, ["lower", "upper"]]).all(axis=None)
    assert np.isfinite(f.loc[f.index < 1, ["lower", "upper"]]).all(axis=None)
    assert np.isfinite(limits).all()
    assert np.isfinite(res.band(trim=0.2).to_frame()["upper"]).all()


def test_a_smooth_curve_there_is_wide_and_warned_of():
    res = uif.series("y ~ s(x, nbins=3)", lonely_cluster()).fit("cluster", {"groups": "g"})
    with pytest.warns(uif.InferenceWarning, match="one row, cluster or stretch of time"):
        f = res.band().to_frame()
    width = f["upper"] - f["lower"]
    assert width[f.index > 2].min() > 20 * width[f.index < 0.9].median()


def test_a_row_alone_in_its_bin_is_unbounded_and_one_with_its_own_dummy_is_harmless():
    data = DATA.assign(x=np.r_[5, DATA["x"][1:]], first=DATA.index == 1)
    res = uif.series("y ~ s(x, degree=0, knots=[0.5, 2]) + first", data).fit(bias_correction=None)
    with pytest.warns(uif.InferenceWarning, match="unbounded"):
        f = res.band(grid=[0.2, 0.7, 4]).to_frame()
    assert np.isinf(f["upper"]).tolist() == [False, False, True]


@pytest.mark.parametrize("design", ["rows", "clusters", "time"])
def test_small_coverage_study(design):
    """A band that covers 95% falls below 89 of 100 less than once in 200 tries."""
    hits = []
    for rng in map(np.random.default_rng, range(100)):
        x, error, options = rng.normal(size=300), rng.normal(size=300), {}
        if design == "clusters":
            x, error = x + rng.normal(size=12)[G], error + rng.normal(size=12)[G]
            options = {"cov_type": "cluster", "cov_kwds": {"groups": G}}
        elif design == "time":
            x, error = (
                pd.Series(v).ewm(alpha=a, adjust=False).mean() * s
                for v, a, s in ((x, 0.2, 3), (error, 0.5, 1.7))
            )
            options = {"cov_type": "HAC"}
        model = uif.series("y ~ s(x)", {"x": x, "y": np.sin(x) + error})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("unifinf.inference.evaluation.warn", lambda *args: None)
            hits.append(
                [model.fit(**options, small_sample=s).band(nsims=500).covers(np.sin) for s in (True, False)]
            )
    ours, textbook = np.sum(hits, axis=0)
    assert ours >= 89 and textbook < 80
