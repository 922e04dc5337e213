"""How often the default 95% band holds the whole curve, and how the tests on curves behave.

    python benchmarks/coverage.py [bands] [held-out] [awkward] [hard] [binsreg] [tests] [--reps 1000]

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
from designs import AWKWARD, DESIGNS, HARD, HELD_OUT, TUNING, Design
from replicate import options, replicate, show

import unifinf as uif

NSIMS = 1000
ESTIMATORS = {
    "B-spline": (uif.series, "y ~ s(x)"),
    "Legendre, affine": (uif.series, "y ~ s(x, basis='legendre', transform='affine')"),
    "Legendre, rank, zero truth": (uif.series, "y ~ s(x, basis='legendre')"),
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


def both_fits(design: Design, estimator: str, data: pd.DataFrame) -> list[Any]:
    function, formula = ESTIMATORS[estimator]
    model = function(design.formula or formula, data, **design.model)
    return [model.fit(**design.fit, small_sample=small_sample) for small_sample in (True, False)]


def band_trial(name: str, estimator: str, rng: np.random.Generator) -> dict[str, float]:
    design = DESIGNS[name]
    truth = np.zeros_like if "zero" in estimator else design.truth
    target = np.cos if design.deriv else truth
    bands = [
        res.band(deriv=design.deriv, nsims=NSIMS)
        for res in both_fits(design, estimator, design.sample(rng, truth))
    ]
    ours, textbook = (np.median(frame["upper"] - frame["lower"]) for frame in map(uif.Band.to_frame, bands))
    return {
        "ours": 100 * bands[0].covers(target),
        "textbook": 100 * bands[1].covers(target),
        "width ratio": ours / textbook,
    }


def binsreg_trial(name: str, rng: np.random.Generator) -> dict[str, float]:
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


def test_trial(name: str, estimator: str, rng: np.random.Generator) -> dict[str, float]:
    """On a line, on a line with a slight bend, and on a flat curve, which is only just increasing."""
    design = DESIGNS[name]
    data = design.sample(rng, np.zeros_like)
    x, error = data["x"], data["error"]
    z = (x - x.mean()) / x.std()
    line, bent = z + error, z + BENDS[name] * z**2 + error
    (on_line, published_on_line), (on_bent, published_on_bent) = (
        both_fits(design, estimator, data.assign(y=y)) for y in (line, bent)
    )
    on_flat = both_fits(design, estimator, data.assign(y=error))[0]
    null, alternative = (res.spec_test(nsims=NSIMS) for res in (published_on_line, published_on_bent))
    return {
        "size": 100 * on_line.spec_test(nsims=NSIMS).reject,
        "power": 100 * on_bent.spec_test(nsims=NSIMS).reject,
        "published size": 100 * null.reject,
        "published power": 100 * alternative.reject,
        "null ratio": null.statistic / null.critical_value,
        "bent ratio": alternative.statistic / alternative.critical_value,
        "line as known": 100 * on_bent.sup_t_test(np.poly1d(np.polyfit(x, bent, 1)), nsims=NSIMS).reject,
        "increasing": 100 * on_flat.shape_test("increasing", nsims=NSIMS).reject,
        "convex": 100 * on_line.shape_test("convex", nsims=NSIMS).reject,
    }


def quiet(trial: Callable[..., dict[str, float]], *args: Any) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial(*args)


def summarized(trials: pd.DataFrame) -> pd.DataFrame:
    """Rates, the median of the ratios of median widths, and the published test's power at a true 5%."""
    cells = trials.groupby(level=list(range(trials.index.nlevels)), sort=False)
    table = cells.agg({name: "median" if name == "width ratio" else "mean" for name in trials.columns})
    if "null ratio" not in table:
        return table
    table["bent ratio"] = cells.apply(
        lambda t: 100 * (t["bent ratio"] > t["null ratio"].quantile(0.95)).mean()
    )
    return table.drop(columns="null ratio").rename(columns={"bent ratio": "published power at 5%"})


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
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        trial, cells = PARTS[part]
        cells = [cell for cell in cells if not arguments.only or cell[0] in arguments.only]
        trials = replicate(partial(quiet, trial), cells, arguments.reps, arguments.jobs, part)
        show(f"{part}: percent of {arguments.reps:,} replications", summarized(trials))


if __name__ == "__main__":
    main()
