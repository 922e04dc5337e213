"""Seeded data, and dense designs built with scipy, for the tests to share."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline


def panel(seed=0, entities=12, periods=25):
    """A balanced panel, stacked by entity, with dependence in both directions."""
    rng = np.random.default_rng(seed)
    n = entities * periods
    g, t = np.divmod(np.arange(n), periods)
    x, z = rng.random((2, n))
    w1, w2 = x + rng.normal(size=n), rng.normal(size=n)
    error = (
        rng.normal(size=entities)[g] / 3 + rng.normal(size=periods)[t] / 3 + rng.normal(size=n) * (0.5 + x)
    )
    y = np.sin(4 * x) + w1 - w2 / 2 + error
    arm = rng.choice(["a", "b", "c"], n)
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "w1": w1, "w2": w2, "g": g, "t": t, "arm": arm, "wt": rng.uniform(0.2, 3, n)}
    )


def quantile_knots(x, nbins):
    return np.quantile(x, np.arange(nbins + 1) / nbins, method="averaged_inverted_cdf")


def splines(x, knots, degree, deriv=0):
    """The B-splines of full smoothness on the knots, which include both ends."""
    sequence = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    return BSpline(sequence, np.eye(len(sequence) - degree - 1), degree)(np.asarray(x), deriv)


def dense_design(data, degree, nbins, grid, controls=("w1", "w2"), weights=None):
    """The regressors, and their values on a grid with the controls at their means."""
    knots, w = quantile_knots(data["x"], nbins), data[list(controls)].to_numpy()
    means = np.tile(np.average(w, axis=0, weights=weights), (len(grid), 1))
    return np.hstack([splines(data["x"], knots, degree), w]), np.hstack([splines(grid, knots, degree), means])


def survey(n=600):
    """A cross-section with columns of every kind: numbers, whole numbers, labels, booleans and a dummy."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "w": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    data = data.assign(
        age=rng.integers(20, 60, n), firm=rng.integers(0, 30, n), year=rng.integers(2000, 2005, n)
    )
    data = data.assign(a=rng.random(n) < 0.4, b=rng.random(n) < 0.5, d=rng.integers(0, 2, n))
    return data.assign(y=np.sin(3 * data["x"]) + data["w"] / 2 + (data["g"] == "b") + rng.normal(size=n) / 3)
