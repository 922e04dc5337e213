"""The default 95% band and the tests on real x with real errors, beside nbins="dpi" and binsreg.

    python benchmarks/real_data.py [tuning] [held-out] [models] [size] [power] [--reps 1000] [--jobs 2]
                                   [--methods default dpi binsreg] [--only NAME ...]

Widths are in standard deviations of y: the median over samples of a band's median width, and of its largest.
Each sample has its own seed, so all methods see the same samples, whatever the number of jobs.
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import CLUSTERED
from populations import HELD_OUT, TUNING, Function, population
from replicate import options, replicate, show

import unifinf as uif

NSIMS = 1000
BINS = {"default": "", "dpi": ", nbins='dpi'"}
Case = tuple[str, int]  # a population and a size


def scored(band: pd.DataFrame, truth: Any, sd: float) -> dict[str, float]:
    width = (band["upper"] - band["lower"]) / sd
    covers = ((band["lower"] <= truth) & (truth <= band["upper"])).all()
    return {"covers": 100 * covers, "median width": width.median(), "largest width": width.max()}


def binsreg_band(data: pd.DataFrame, **settings: Any) -> pd.DataFrame | None:
    """With its own bins, or None if it gives no band. It has no HAC errors."""
    import binsreg
    import matplotlib.pyplot as plt

    settings |= {"cb": (3, 3), "nsims": NSIMS, "simsseed": 1, "noplot": True, "dfcheck": (1, 1)}
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            fit = binsreg.binsreg(data["y"], data["x"], cluster=data.get("g"), **settings)
    except (IndexError, ValueError):
        return None
    finally:
        plt.close("all")
    if (band := fit.data_plot[0].cb) is None:
        return None
    band = band.dropna(subset=["cb_l"]).astype({"x": float}).set_index("x")
    return band.rename(columns={"cb_l": "lower", "cb_r": "upper"})


def band_trial(case: Case, method: str, rng: np.random.Generator) -> dict[str, float]:
    source = population(case[0])
    data = source.draw(rng, case[1])
    if method == "binsreg":
        band, refused = binsreg_band(data), False
        if band is None:  # it draws no band on a heaped x, unless told to go on
            band, refused = binsreg_band(data, masspoints="off"), True
        if band is None:
            return {"refused": 100, "no band": 100}
    else:
        band = uif.series(f"y ~ s(x{BINS[method]})", data).fit(**source.fit).band(nsims=NSIMS).to_frame()
        refused = False
    found = scored(band, source.truth(band.index.to_numpy()), source.sd) | {
        "refused": 100 * refused,
        "no band": 0,
    }
    if method == "default" and rng.random() < 0.03:  # a binscatter's band is the same, so check a few
        dots = uif.binscatter("y ~ s(x)", data).fit(**source.fit).band(nsims=NSIMS).to_frame()
        found["binscatter differs"] = 100 * (not dots.equals(band))
    return found


def slope(function: Function) -> Function:
    return function.derivative()  # type: ignore[attr-defined]


def model_trial(case: tuple[str, int, str], method: str, rng: np.random.Generator) -> dict[str, float]:
    """A population's sample, with one more feature. What is added to y averages zero, as curves are drawn."""
    (_, size, feature), source = case, population(case[0])
    data, truth, fit = source.draw(rng, size), source.truth, source.fit
    x, error = data["x"], data["y"] - truth(data["x"])
    formula, model, band, weights = f"y ~ s(x{BINS[method]})", {}, {}, np.ones(len(data))
    other = (x - x.mean()) / x.std() + rng.standard_normal(len(data))
    if feature == "controls":
        data["w"], data["k"] = other, rng.integers(5, size=len(data))
        added = source.sd * (other + (data["k"] == 1))
        data["y"] += added - added.mean()
        formula += " + w + C(k)"
    elif feature == "second curve":
        data["w"], added = other, source.sd * np.sin(other)
        data["y"] += added - added.mean()
        formula, band = formula + f" + s(w{BINS[method]})", {"term": "x"}
    elif feature in ("sampling weights", "inverse variances"):
        model["weights"] = weights = rng.lognormal(0, 0.7, len(data))
        data["y"] = truth(x) + error / np.sqrt(weights if feature == "inverse variances" else 1)
    elif feature == "absorbed effects":
        data["k"] = data["g"] if "g" in data else other.rank().astype(int) // 20
        data["y"] += source.sd * (other.groupby(data["k"]).transform("mean") - other.mean())
        model["absorb"], band = "k", {"reference": x.median()}
        truth = lambda at: source.truth(at) - source.truth(x.median())  # noqa: E731
    elif feature == "three groups":
        data["k"], formula = rng.choice(3, len(data), p=[0.2, 0.3, 0.5]), formula[:-1] + ", by=k)"
    elif feature == "slope":
        truth, band = slope(truth), {"deriv": 1}
    elif feature == "small clusters":
        data["g"], fit = np.arange(len(data)) // 3, CLUSTERED
    if feature == "panel":
        data["g"], data["t"] = np.divmod(np.arange(len(data)), 10)
        data["y"] += source.sd * (other.groupby(data["g"]).transform("mean") - other.mean())
        res, band = uif.panel(formula, data, entity="g", time="t").fit(), {"reference": x.median()}
        truth = lambda at: source.truth(at) - source.truth(x.median())  # noqa: E731
    else:
        res = uif.series(formula, in_partitions(data) if feature == "Dask" else data, **model).fit(**fit)
    frame = res.band(nsims=NSIMS, **band).to_frame()
    frame = frame[frame["se"] > 0]  # not the reference itself, where rounding would decide
    unit = source.sd / (x.std() if feature == "slope" else 1)
    return scored(frame, truth(frame.index.get_level_values(-1).to_numpy()), unit)


def in_partitions(data: pd.DataFrame) -> Any:
    import dask.dataframe as dd

    return dd.from_pandas(data, npartitions=2)


def test_trial(departs: bool, case: Case, method: str, rng: np.random.Generator) -> dict[str, float]:
    """Real errors on a flat curve, which is a line, only just increasing, and the same in two groups.

    If it `departs`, the curve gets a hump in the middle of x, or one group a tilt, of a few standard errors.
    """
    size, source = case[1], population(case[0])
    data = source.draw(rng, size)
    error, place = data["y"] - source.truth(data["x"]), 2 * data["x"].rank(pct=True) - 1
    data["k"] = data["g"] % 2 if "g" in data else rng.integers(2, size=len(data))
    unit = departs * error.std() / np.sqrt(size)
    hump, tilt = 6 * unit * np.cos(np.pi * place), 12 * unit * place * data["k"]
    res = uif.series(f"y ~ s(x{BINS[method]})", data.assign(y=error + hump)).fit(**source.fit)
    groups = uif.series(f"y ~ s(x, by=k{BINS[method]})", data.assign(y=error + tilt)).fit(**source.fit)
    return {
        "linear": 100 * res.spec_test("linear", nsims=NSIMS).reject,
        "increasing": 100 * res.shape_test("increasing", nsims=NSIMS).reject,
        "same in groups": 100 * groups.compare_groups(nsims=NSIMS).reject,
    }


def noting_warnings(trial: Callable[..., dict[str, float]], *args: Any) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = trial(*args)
    return found | {"warns": 100 * any(issubclass(each.category, uif.UnifinfWarning) for each in caught)}


def cases(populations: dict[str, Any]) -> list[Case]:
    return [(name, size) for name, (sizes, _) in populations.items() for size in sizes]


MODELS = [
    ("net assets", 1000, "controls"),
    ("uninsured", 1000, "second curve"),
    ("wages", 1000, "sampling weights"),
    ("uninsured", 1000, "inverse variances"),
    ("net assets", 1000, "absorbed effects"),
    ("wages", 2000, "three groups"),
    ("uninsured", 1000, "slope"),
    ("air fares, by route", 100, "slope"),
    ("card default", 2000, "small clusters"),
    ("net assets", 1000, "panel"),
    ("wages", 500, "Dask"),
]
TESTED = [(name, sizes[0]) for name, (sizes, _) in TUNING.items()]
PARTS = {
    "tuning": (band_trial, cases(TUNING)),
    "held-out": (band_trial, cases(HELD_OUT)),
    "models": (model_trial, MODELS),
    "size": (partial(test_trial, False), TESTED),
    "power": (partial(test_trial, True), TESTED),
}


def main() -> None:
    parser = options(__doc__, reps=1000)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--methods", nargs="*", default=["default", "dpi", "binsreg"])
    parser.add_argument("--only", nargs="*", help="populations or features, by name")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        trial, wanted = PARTS[part]
        cells = [
            (case, method)
            for case in wanted
            for method in arguments.methods
            if (method in BINS or trial is band_trial) and (not arguments.only or {*arguments.only} & {*case})
        ]
        trials = replicate(partial(noting_warnings, trial), cells, arguments.reps, arguments.jobs, part)
        how = {name: "median" if "width" in name else "mean" for name in trials.columns}
        show(f"{part}: {arguments.reps:,} samples", trials.groupby(level=[0, 1], sort=False).agg(how))


if __name__ == "__main__":
    main()
