"""Simulated panels, and the pieces of naive estimators to compare with."""

import numpy as np
import pandas as pd
from scipy import interpolate

import unifinf as uif

KNOTS = [0.3, 1.2]
CURVE = f"s(lag(y), knots={KNOTS})"


def bend(y):
    return 0.5 * y + 0.5 * np.tanh(y) - 0.1 * np.abs(y)


def simulate(entities=30, periods=12, *, curve=bend, seed=0, missing=0.0):
    """y = curve(lag(y)) + x / 2 + effect + noise. `past` is the lag, and `g` splits the entities."""
    rng = np.random.default_rng(seed)
    effect, y, frames = rng.uniform(-0.3, 0.5, entities), np.zeros(entities), []
    for t in range(-30, periods + 1):
        x = rng.standard_normal(entities) + effect
        y = curve(y) + x / 2 + effect + rng.standard_normal(entities)
        if t >= 0:
            frames.append(pd.DataFrame({"id": range(entities), "t": t, "y": y, "x": x, "effect": effect}))
    data = pd.concat(frames).sort_values(["id", "t"], ignore_index=True)
    data["g"], data["past"] = data["id"] % 2, data.groupby("id")["y"].shift()
    data = data[rng.random(len(data)) >= missing].copy()
    data["past"] = data["past"].where(data.groupby("id")["t"].diff() == 1)
    return data


def panel(formula, data, **options):
    return uif.panel(formula, data, entity="id", time="t", **options)


def splines(values, lagged):
    """The B-splines of CURVE at some values, for a sample with these lags."""
    knots = np.r_[[lagged.min()] * 4, KNOTS, [lagged.max()] * 4]
    return interpolate.BSpline(knots, np.eye(6), 3)(np.asarray(values))


def regressors(rows):
    """Those of CURVE + x, less the first spline, which the effects make redundant."""
    return np.column_stack([splines(rows["past"], rows["past"])[:, 1:], rows["x"]])


def contrasts():
    """From the coefficients of CURVE + x to those of `regressors`."""
    return np.column_stack([[-1] * 5 + [0], np.eye(6)])


def dummies(*labels):
    return np.hstack([pd.get_dummies(np.asarray(each)).to_numpy(float) for each in labels])


def residualized(values, on):
    return values - on @ np.linalg.lstsq(on, values, rcond=None)[0]


def autoregression(
    rho, entities, periods, *, seed=0, slope=0.0, feedback=0.0, start=None, sd=1.0, moving_average=0.0
):
    """y = rho lag(y) + slope x + effect + error. `sd` is for each period, and `start` replaces y[0]."""
    rng = np.random.default_rng(seed)
    effect, noise = rng.standard_normal(entities), rng.standard_normal((periods + 51, entities))
    noise[-periods:] *= np.reshape(sd, (-1, 1))
    noise[1:] += moving_average * noise[:-1]
    y, x = np.zeros((2, *noise.shape))
    for t in range(1, len(y)):
        x[t] = x[t - 1] / 2 + effect / 2 + feedback * noise[t - 1] + rng.standard_normal(entities)
        y[t] = start if t == 50 and start is not None else rho * y[t - 1] + slope * x[t] + effect + noise[t]
    time, entity = np.divmod(np.arange(entities * (periods + 1)), entities)
    return pd.DataFrame({"id": entity, "t": time, "y": y[50:].ravel(), "x": x[50:].ravel()})


def words(res):
    return " ".join(res.summary().as_text().split())
