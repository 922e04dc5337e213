"""The five models of Lee's section 5, for the panel benchmarks."""

import numpy as np
import pandas as pd
from scipy import special

MODELS = {
    "M1": lambda y: 0.6 * y,
    "M2": lambda y: special.expit(y) - 0.5,
    "M3": lambda y: np.log(np.abs(y - 1) + 1) * np.sign(y - 1) + np.log(2),
    "M4": lambda y: 0.6 * y - 0.9 * y * special.expit(2.5 - y),
    "M5": lambda y: 0.3 * y * np.exp(-0.1 * y**2),
}
BURN_IN = 50


def simulate(curve, entities, periods, rng, *, unbalanced=False, drift=0):
    """A stationary panel with `periods` rows for each entity after one lag, and its effects in a column.

    Unbalanced, each entity keeps a stretch of 30% to 100% of the periods, less 5% of its rows. `drift` is
    what the time effect gains in each period.
    """
    effects, y, path = rng.uniform(size=entities), np.zeros(entities), []
    for period in range(-BURN_IN, periods + 1):
        y = curve(y) + effects + drift * max(period, 0) + rng.standard_normal(entities)
        path += [y] * (period >= 0)
    entity, time = np.divmod(np.arange(entities * (periods + 1)), periods + 1)
    data = pd.DataFrame({"id": entity, "t": time, "y": np.ravel(path, order="F")})
    data["effect"] = effects[entity] + drift * time
    if not unbalanced:
        return data
    length = rng.integers(round(0.3 * periods), periods + 1, entities)
    since = time - rng.integers(0, periods - length + 1)[entity]
    return data[(since >= 0) & (since <= length[entity]) & (rng.random(len(data)) > 0.05)]
