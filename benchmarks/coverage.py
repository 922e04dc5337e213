"""How often the default 95% band holds the whole curve, and how the tests on curves behave.

    python benchmarks/coverage.py [bands] [held-out] [awkward] [hard] [binsreg] [tests] [--reps 1000]
                                  [--published]

Each replication has its own seed, so the figures do not depend on the number of jobs.
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import AWKWARD, DESIGNS, HARD, HELD_OUT, TUNING
from replicate import options, replicate, show

import unifinf as uif

NSIMS = 2000
ESTIMATORS = {
    "B-spline": "y ~ s(x)",
    "Legendre, affine": "y ~ s(x, basis='legendre', transform='affine')",
    "Legendre, rank, zero truth": "y ~ s(x, basis='legendre')",
}
# For the tests: each design's departure from a line, in squared standard deviations of x.
BENDS = {
    "A": 0.25,
    "B": 0.11,
    "C": 0.3,
    "D": 0.2,
    "E": 0.3,
    "F": 0.16,
    "G": 0.25,
    "unequal": 0.3,
    "garch": 0.15,
}


def fit(name: str, estimator: str, data: pd.DataFrame, small_sample: bool) -> Any:
    design = DESIGNS[name]
    model = uif.series(design.formula or ESTIMATORS[estimator], data, **design.model)
    return model.fit(**design.fit, small_sample=small_sample)


def band_trial(name: str, estimator: str, small_sample: bool, rng: np.random.Generator) -> dict[str, float]:
    design = DESIGNS[name]
    truth = np.zeros_like if "zero" in estimator else design.truth
    band = fit(name, estimator, design.sample(rng, truth), small_sample).band(deriv=design.deriv, nsims=NSIMS)
    frame = band.to_frame()
    return {
        "covers": 100 * band.covers(np.cos if design.deriv else truth),
        "median width": np.median(frame["upper"] - frame["lower"]),
    }


def binsreg_trial(name: str, _: bool, rng: np.random.Generator) -> dict[str, float]:
    import binsreg
    import matplotlib.pyplot as plt

    data = DESIGNS[name].sample(rng, np.sin)
    with contextlib.redirect_stdout(io.StringIO()):
        fit = binsreg.binsreg(
            data["y"],
            data["x"],
            cb=(3, 3),
            cluster=data.get("g"),
            nsims=NSIMS,
            simsseed=1,
            noplot=True,
            dfcheck=(1, 1),
        )
    plt.close("all")
    band = fit.data_plot[0].cb.dropna(subset=["cb_l"])
    truth = np.sin(band["x"].astype(float))
    return {"binsreg": 100 * ((band["cb_l"] <= truth) & (truth <= band["cb_r"])).all()}


def test_trial(name: str, estimator: str, small_sample: bool, rng: np.random.Generator) -> dict[str, float]:
    """On a line, on a line with a slight bend, and on a flat curve, which is only just increasing."""
    data = DESIGNS[name].sample(rng, np.zeros_like)
    z, error = (data["x"] - data["x"].mean()) / data["x"].std(), data["error"]
    line, bent, flat = (
        fit(name, estimator, data.assign(y=truth + error), small_sample)
        for truth in (z, z + BENDS[name] * z**2, 0)
    )
    return {
        "size": 100 * line.spec_test(nsims=NSIMS).reject,
        "power": 100 * bent.spec_test(nsims=NSIMS).reject,
        "increasing": 100 * flat.shape_test("increasing", nsims=NSIMS).reject,
        "convex": 100 * line.shape_test("convex", nsims=NSIMS).reject,
    }


def quiet(trial: Callable[..., dict[str, float]], *args: Any) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial(*args)


def summarized(trials: pd.DataFrame) -> pd.DataFrame:
    cells = trials.groupby(level=list(range(trials.index.nlevels)), sort=False)
    return cells.agg({name: "median" if "width" in name else "mean" for name in trials.columns})


PARTS = {
    "bands": (band_trial, [(name, estimator) for name in TUNING for estimator in ESTIMATORS]),
    "held-out": (band_trial, [(name, "B-spline") for name in HELD_OUT]),
    "awkward": (band_trial, [(name, "B-spline") for name in AWKWARD]),
    "hard": (band_trial, [(name, "B-spline") for name in HARD]),
    "binsreg": (binsreg_trial, [(name,) for name in TUNING]),
    "tests": (test_trial, [(name, "B-spline") for name in BENDS]),
}


def main() -> None:
    parser = options(__doc__, reps=1000)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--only", nargs="*", help="designs, by name")
    parser.add_argument("--published", action="store_true", help="fit with small_sample=False")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        trial, cells = PARTS[part]
        cells = [
            (*cell, not arguments.published)
            for cell in cells
            if not arguments.only or cell[0] in arguments.only
        ]
        trials = replicate(partial(quiet, trial), cells, arguments.reps, arguments.jobs, part)
        show(f"{part}: percent of {arguments.reps:,} replications", summarized(trials))


if __name__ == "__main__":
    main()
