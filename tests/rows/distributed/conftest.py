from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

NOBS = 3000
# Partitions 0, 3 and 7 are empty, 2 has three rows, and in 5 every row lacks y.
EDGES = [0, 0, 700, 703, 703, 1500, 1520, NOBS, NOBS]


@pytest.fixture(autouse=True)
def in_this_process():
    """Dask's single-threaded scheduler, unless a test asks for the cluster."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def frame():
    rng = np.random.default_rng(8)
    x, z = rng.beta(2, 4, NOBS), rng.random(NOBS)
    errors = np.convolve(rng.standard_normal(NOBS + 5), [0.5, 0.4, 0.3, 0.3, 0.2, 0.2], "valid")
    data = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "tied": np.round(x, 2),
            "w": rng.standard_normal(NOBS) + np.linspace(100, 103, NOBS),
            "weight": rng.exponential(1, NOBS).round(1),
            "kind": rng.choice(["b", "c", "d"], NOBS),
            "firm": rng.integers(0, 60, NOBS),
            "year": rng.integers(2000, 2025, NOBS),
            "t": np.cumsum(rng.choice([1, 1, 1, 1, 2, 5], NOBS)) * 3,
        }
    )
    data.loc[2000::7, "kind"] = "a"  # the base level occurs in one partition only
    data["y"] = np.sin(5 * x) + z**2 + 0.5 * data["w"] + (data["kind"] == "c") + errors * (0.5 + x)
    data.loc[1500:1519, "y"] = np.nan
    data.loc[rng.random(NOBS) < 0.01, "w"] = np.nan
    return data


@pytest.fixture
def partitioned():
    """Cuts a frame at some rows."""

    def cut(frame, edges=EDGES):
        parts = [dask.delayed(frame.iloc[a:b], pure=False) for a, b in pairwise(edges)]
        return dd.from_delayed(parts, meta=frame.iloc[:0])

    return cut


@pytest.fixture
def assert_same():
    """Checks that two fits agree to 1e-8: coefficients, their covariance, the band and a test."""

    def check(ours, expected, **options):
        np.testing.assert_equal(ours.knots, expected.knots)
        assert (ours.nobs, ours.maxlags, ours._facts()) == (
            expected.nobs,
            expected.maxlags,
            expected._facts(),
        )
        pd.testing.assert_series_equal(ours.params, expected.params, rtol=1e-8, atol=1e-10)
        pd.testing.assert_frame_equal(ours.cov_params(), expected.cov_params(), rtol=1e-8, atol=1e-12)
        bands = [fit.band(nsims=500, **options).to_frame() for fit in (ours, expected)]
        pd.testing.assert_frame_equal(*bands, rtol=1e-8, atol=1e-10)

    return check
