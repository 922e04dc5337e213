import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.simulated import dense_design, panel, quantile_knots
from unifinf._linalg import covariance_root
from unifinf.inference.student import student_quantile

DATA = panel()
GRID = [0.9, 0.1, 0.5, 0.1]


@pytest.fixture(scope="module")
def res():
    return uif.series("y ~ s(x, nbins=4) + w1 + w2", DATA).fit(small_sample=False)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
def test_one_point_gives_the_normal_quantile(res, alpha):
    assert res.band(grid=[0.4], alpha=alpha).critical_value == pytest.approx(
        stats.norm.isf(alpha / 2), abs=1e-9
    )
    test = res.sup_t_test(1.5, alternative="larger", grid=[0.4], alpha=alpha)
    assert_allclose(
        [test.critical_value, test.pvalue], [stats.norm.isf(alpha), stats.norm.sf(test.statistic)]
    )


@pytest.mark.parametrize("nbins", [2, 10, 40])
def test_independent_bins_give_sidak(nbins):
    res = uif.series(f"y ~ s(x, degree=0, nbins={nbins})", DATA).fit(bias_correction=None, small_sample=False)
    each = 1 - 0.95 ** (1 / nbins)
    assert res.band().critical_value == pytest.approx(stats.norm.isf(each / 2), abs=0.02)
    assert res.sup_t_test(alternative="smaller").critical_value == pytest.approx(
        stats.norm.isf(each), abs=0.02
    )
    mean_square = res.sup_t_test(norm="l2").critical_value ** 2
    assert mean_square == pytest.approx(stats.chi2.isf(0.05, nbins) / nbins, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "held"),
    [
        ({}, DATA[["w1", "w2"]].mean()),
        ({"at": "median"}, DATA[["w1", "w2"]].median()),
        ({"at": "zero"}, [0, 0]),
        ({"at": {"w2": 3}}, [DATA["w1"].mean(), 3]),
        ({"reference": 0.5}, None),
        ({"reference": "mean"}, None),
    ],
)
def test_against_the_dense_corrected_fit(res, options, held):
    design, at = dense_design(DATA, 4, 4, GRID)
    if held is None:
        at = at - (design.mean(axis=0) if options["reference"] == "mean" else at[2])
    else:
        at[:, -2:] = held
    theirs = sm.OLS(DATA["y"].to_numpy(), design).fit(cov_type="HC1")
    frame = res.band(grid=GRID, **options).to_frame()
    assert frame.index.tolist() == GRID
    assert_allclose(frame["center"], at @ theirs.params, atol=1e-10)
    assert_allclose(frame["se"] ** 2, np.einsum("ij,jk,ik->i", at, theirs.cov_params(), at), atol=1e-12)


def test_at_sets_a_category_and_what_is_computed_from_a_variable():
    res = uif.series("y ~ s(x, nbins=2) + C(arm) * w1 + I(w1**2)", DATA).fit()
    expected = res.predict({"x": [0.3], "arm": ["c"], "w1": [2]})
    assert_allclose(res.band(grid=[0.3], at={"arm": "c", "w1": 2}).to_frame()["estimate"], expected)


@pytest.mark.parametrize(("nbins", "per_bin"), [(1, 100), (3, 34), (8, 20)])
def test_default_grid(nbins, per_bin):
    grid = uif.series(f"y ~ s(x, nbins={nbins})", DATA).fit().band().to_frame().index
    assert (grid[0], grid[-1]) == (DATA["x"].min(), DATA["x"].max())
    assert (
        np.bincount(np.searchsorted(quantile_knots(DATA["x"], nbins)[1:-1], grid)).tolist()
        == [per_bin] * nbins
    )


def test_trim_and_a_number_of_points(res):
    grid = res.band(trim=0.1, grid=7).to_frame().index
    assert_allclose(grid, np.linspace(*DATA["x"].quantile([0.05, 0.95]), 7))
    assert res.band(trim=0.5).critical_value < res.band().critical_value


def test_seeds_and_the_order_of_the_grid(res):
    values = [res.band(**o).critical_value for o in ({}, {}, {"rng": 1}, {"rng": np.random.default_rng(1)})]
    assert values[0] == values[1] != values[2] == values[3]
    assert res.band(grid=GRID).critical_value == res.band(grid=sorted(GRID)).critical_value


def test_covers(res):
    band = res.band(grid=GRID)
    frame = band.to_frame()
    assert band.covers(frame["upper"].to_numpy()) and not band.covers(
        frame["upper"].to_numpy() + np.eye(4)[2] * 1e-9
    )
    assert band.covers(lambda x: np.sin(4 * x) + 0.5) and not band.covers(0)
    assert res.band(reference=0.5, grid=GRID).covers(lambda x: np.sin(4 * x) - np.sin(2))


@pytest.mark.parametrize("gaussian", [1.0, 3.0, 5.0])
def test_student_quantile(gaussian):
    df = np.array([1, 2.5, 30, 1999, 2001, 1e6])
    assert_allclose(student_quantile(gaussian, df), stats.t.isf(stats.norm.sf(gaussian), df), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:There are only 3 clusters")
def test_indefinite_covariance_is_repaired_with_a_warning():
    model = uif.series("y ~ s(x, nbins=12)", DATA)
    res = model.fit("cluster", {"groups": [DATA["g"] // 4, DATA["t"] // 9]}, small_sample=False)
    with pytest.warns(uif.InferenceWarning, match="not positive semidefinite"):
        assert (res.band().to_frame()["se"] > 0).all()


def test_exports(res, tmp_path):
    band = res.band(grid=5)
    band.to_csv(tmp_path / "band.csv")
    band.to_excel(tmp_path / "band.xlsx")
    for read in (pd.read_csv(tmp_path / "band.csv"), pd.read_excel(tmp_path / "band.xlsx")):
        assert_allclose(read.astype(float), band.to_frame().reset_index())
    assert f"{band.to_frame()['upper'].iloc[2]:.3f}" in band.to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [0.5, 2]}, "outside the observed range"),
        ({"grid": [np.nan]}, "missing value"),
        ({"grid": 10**9}, "limit of 1,000,000"),
        ({"nsims": 10**10}, "limit of 10,000,000"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"trim": 1}, "between 0 and 1"),
        ({"deriv": 5}, "needs derivative 5"),
        ({"at": "means"}, "Did you mean 'mean'"),
        ({"at": {"w3": 1}}, "not a control"),
        ({"reference": "median"}, "a value of x or 'mean'"),
        ({"group": "a"}, "has none"),
        ({"term": "z"}, "no term 'z'"),
    ],
)
def test_bad_options(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.band(**options)


def test_the_rank_transform_has_no_derivative_but_can_be_monotone():
    res = uif.series("y ~ s(x, basis='legendre') + w1", DATA).fit()
    with pytest.raises(ValueError, match="transform='affine'"):
        res.band(deriv=1)
    assert res.shape_test("increasing").pvalue < 0.05


def test_single_precision_leaves_the_critical_value_as_it_is(monkeypatch):
    res = uif.series("y ~ s(x, nbins=12) + w1", DATA).fit()
    quick = res.band(grid=2000).critical_value
    monkeypatch.setattr("unifinf.inference.simulation._MANY_POINTS", np.inf)
    assert 0 < abs(quick - res.band(grid=2000).critical_value) < 1e-6


@pytest.mark.parametrize("rank", [150, 20])
def test_the_root_of_a_large_covariance(rank):
    factor = np.random.default_rng(0).normal(size=(140, rank)) * np.geomspace(1e-6, 1e6, 140)[:, None]
    root, scale = covariance_root(factor @ factor.T), np.linalg.norm(factor, axis=1)
    assert_allclose((root @ root.T - factor @ factor.T) / np.outer(scale, scale), 0, atol=1e-9)
