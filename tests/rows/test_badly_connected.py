"""Workers and firms, by sparse factors and by iteration, against least squares on dense dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import unifinf as uif
from unifinf.rows import schur, sparse_factors
from unifinf.rows.effects import Effects
from unifinf.rows.sparse_factors import Factoring


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr("unifinf.rows.effects.MAX_DIRECT_LEVELS", 0)


def careers(parts=1, workers=240, firms=120):
    """Four periods of workers who move to the next firm, if at all. No move links two of the `parts`."""
    rng = np.random.default_rng(parts)
    start, size = np.arange(workers)[:, None] % firms, firms // parts
    moved = (np.arange(4) >= rng.integers(1, 4, (workers, 1))) & (np.arange(workers)[:, None] < firms)
    firm = np.where((start + 1) % size > 0, start + moved, start).ravel()
    data = pd.DataFrame({"worker": np.repeat(np.arange(workers), 4), "firm": firm})
    data["year"], data["wt"] = np.tile(np.arange(4), workers), rng.lognormal(size=len(data))
    data["x"], data["w"] = rng.random(len(data)) + firm / firms, rng.standard_normal(len(data))
    return data.assign(y=np.sin(3 * data["x"]) + data["w"] + firm / 10 + rng.standard_normal(len(data)))


def dummies(data, names):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])


def effects_of(data, names, weights=None):
    return Effects([data[name].to_numpy() for name in names], weights)


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("names", [["worker", "firm"], ["year", "firm", "worker"]])
def test_residuals_equal_those_of_dummies(monkeypatch, names, parts, weighted, fits):
    if not fits:
        monkeypatch.setattr(sparse_factors, "factor_fits", lambda *given: False)
    data = careers(parts)
    weights = data["wt"].to_numpy() if weighted else np.ones(len(data))
    values, matrix, root = data[["y", "x"]].to_numpy(), dummies(data, names), np.sqrt(weights)[:, None]
    coefficients, _, rank, _ = np.linalg.lstsq(root * matrix, root * values, rcond=1e-10)
    expected, effects = (values - matrix @ coefficients).T, effects_of(data, names, weights)
    assert_allclose(effects.removed(values.T), expected, atol=1e-8)
    assert (effects._system.factor(2) is not None) == fits
    assert effects.rank == rank
    assert_allclose(effects.removed(expected), expected, atol=1e-8)


def test_factors_and_iteration_give_the_same_effects_to_unconnected_parts(monkeypatch):
    data = careers(3)
    found = []
    for steps in (1, 10_000):
        monkeypatch.setattr(schur, "_FEW_STEPS", steps)
        effects = effects_of(data, ["worker", "firm"], data["wt"].to_numpy())
        found.append(np.concatenate(effects.by_effect(data["y"].to_numpy())))
        assert (effects._system.factor(1) is None) == (steps > 1)
    assert_allclose(*found, atol=1e-7)


@pytest.mark.parametrize("route", ["dense", "sparse"])
@pytest.mark.parametrize("names", [["worker", "firm"], ["worker", "firm", "year"]])
def test_fit_equals_statsmodels_on_dummies(monkeypatch, names, route):
    if route == "sparse":
        monkeypatch.setattr("unifinf.rows.absorbed._DENSE_ELEMENTS", 0)
        monkeypatch.setattr("unifinf.rows.binned.BinnedDesign.has_sparse_sums", lambda *given: True)
    data = careers(3)
    model = uif.series("y ~ s(x, degree=2, nbins=1) + w", data, absorb=names, weights="wt")
    exog = np.column_stack([data["w"], data["x"], data["x"] ** 2, dummies(data, names)])
    left, singular, _ = np.linalg.svd(exog[:, 3:], full_matrices=False)
    theirs = sm.WLS(data["y"], np.hstack([exog[:, :3], left[:, singular > 1e-8]]), data["wt"])
    for kind, ours, given_ in (
        ("HC1", None, None),
        ("cluster", {"groups": "firm"}, {"groups": data["firm"]}),
    ):
        res, expected = model.fit(kind, ours), theirs.fit(cov_type=kind, cov_kwds=given_)
        assert_allclose(res.resid, expected.resid, atol=1e-8)
        assert_allclose(
            [res.params["w"], res.bse["w"]], [expected.params.iloc[0], expected.bse.iloc[0]], 1e-8
        )


def test_well_connected_effects_are_never_factored(monkeypatch):
    monkeypatch.delattr(schur, "Factoring")
    rng = np.random.default_rng(0)
    codes = [rng.permutation(20_000) % count for count in (2000, 1000)]
    resid = Effects(codes, None).removed(rng.standard_normal((1, 20_000)))[0]
    assert_allclose(np.concatenate([np.bincount(each, resid) for each in codes]), 0, atol=1e-9)


def test_levels_linked_at_random_are_not_even_ordered(monkeypatch):
    """Few movers make the iteration slow, but their long links would fill the factor in."""
    monkeypatch.delattr(sparse_factors, "spilu")
    rng = np.random.default_rng(0)
    codes = [np.arange(40_000) // 2, rng.permutation(40_000) % 8000]
    effects = Effects(codes, None)
    resid = effects.removed(rng.standard_normal((1, 40_000)))[0]
    assert effects._system._steps > schur._FEW_STEPS
    assert_allclose(np.concatenate([np.bincount(each, resid) for each in codes]), 0, atol=1e-9)


def test_redundancy_between_the_smaller_effects():
    data = careers().assign(industry=lambda d: d["firm"] // 7, age=lambda d: d["year"] + d["worker"] % 5)
    names, y = ["worker", "firm", "industry", "year", "age"], data["y"].to_numpy()
    matrix, effects = dummies(data, names), effects_of(data, names)
    expected = y - matrix @ np.linalg.lstsq(matrix, y, rcond=1e-10)[0]
    assert_allclose(effects.removed(np.array([y, expected])), [expected] * 2, atol=1e-8)
    assert effects._system.factor(2) is not None


def linked(seed, size, density):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((size, size)) * (rng.random((size, size)) < density), 1)
    return np.diag(1 + (links + links.T).sum(axis=0)) - links - links.T


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 40), st.floats(0, 0.3))
def test_entries_of_the_factor_are_counted_exactly(seed, size, density):
    matrix = linked(seed, size, density)
    entries = np.count_nonzero(np.linalg.cholesky(matrix)) - size
    assert sparse_factors.factor_fits(sparse.csr_array(matrix), entries)
    assert not sparse_factors.factor_fits(sparse.csr_array(matrix), entries - 1)


def test_a_factor_that_would_fill_in_is_not_computed(monkeypatch):
    matrix, values = sparse.csr_array(linked(0, 400, 0.02)), np.ones((400, 2))
    assert_allclose(matrix @ Factoring(matrix).solver(400**2)(values), values)
    monkeypatch.delattr(sparse_factors, "splu")
    assert Factoring(matrix).solver(2 * matrix.nnz) is None


def test_a_hub_is_ordered_last_and_fills_nothing_in():
    matrix = 300 * np.eye(200)
    matrix[7, :7] = matrix[7, 8:] = matrix[:7, 7] = matrix[8:, 7] = -1
    solve = Factoring(sparse.csr_array(matrix)).solver(199)
    assert_allclose(solve(matrix), np.eye(200), atol=1e-12)
