"""A model of each kind. Under version 0.1.0 and the oldest dependencies, this script wrote their pickle."""

import pickle
import sys

import numpy as np
import pandas as pd

import unifinf as uif


def data():
    rng, n = np.random.default_rng(0), 120
    frame = pd.DataFrame({"x": rng.random(n), "w": rng.normal(size=n), "group": rng.choice(["a", "b"], n)})
    frame["y"] = np.sin(3 * frame["x"]) + frame["w"] / 2 + rng.normal(size=n)
    frame["unit"], frame["year"] = np.divmod(np.arange(n), 12)
    frame["policy"] = rng.logistic(size=n) < frame["w"] - 0.5
    frame.loc[3, "w"], frame["region"] = np.nan, frame["unit"].where(frame.index != 7) // 2
    return frame.assign(date=pd.date_range("1990-01-01", periods=n, freq="MS"), weight=rng.uniform(1, 2, n))


def models():
    frame, shift = data(), 0.5  # noqa: F841
    ids = {"entity": "unit", "time": "year"}
    return {
        "series": uif.series(
            "y ~ s(x, by=group, nbins=2) + lag(w) + np.log(weight + shift)",
            frame,
            weights="weight",
            absorb=["region", "year"],
            subset=frame["x"] > 0.05,
            **ids,
        ),
        "dated": uif.series(
            "y ~ s(x, nbins=2) + center(w) + C(group, Sum)", frame.set_index("date"), freq="MS"
        ),
        "binscatter": uif.binscatter("y ~ s(x, nbins=4) + w", frame, curve=(1, 1)),
        "panel": uif.panel("y ~ s(lag(y), nbins=2) + w", frame, time_effects=True, **ids),
        "trend": uif.trend("y ~ lag(x) + C(group)", frame, time="date", bandwidth=0.3),
        "causality": uif.causality("policy ~ lag(w) + group", frame, outcome="y", time="date", leads=[1, 2]),
    }


if __name__ == "__main__":
    found = models()
    with open(sys.argv[1], "wb") as file:
        pickle.dump(found | {"propensity": found["causality"].fit().propensity}, file, protocol=4)
