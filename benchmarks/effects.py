"""The coverage and width of average slopes, turning points, varying and instrumented effects, and responses.

    python benchmarks/effects.py [slopes] [peaks] [varying] [instruments] [responses] [wild]
                                 [--reps 500] [--jobs 2]

Rates are in percent, and widths are medians over samples. Errors have a standard deviation of about one.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from effect_designs import CURVES, LEADS, RESPONSE, SHAPES, all_x, errors, instrumented, place, policy
from real_data import noting_warnings, scored
from replicate import options, replicate, show

import unifinf as uif

NSIMS = 1000
Found = dict[str, float]


def interval(limits: Any, truth: float, unit: float = 1, prefix: str = "") -> Found:
    low, high = limits
    return {f"{prefix}covers": 100 * (low <= truth <= high), f"{prefix}width": (high - low) / unit}


def mean_slope(curve: Any, name: str) -> float:
    x, step = all_x(name), 1e-6 * np.ptp(all_x(name))
    return float(np.mean(curve(place(name)(x + step)) - curve(place(name)(x - step))) / (2 * step))


def slope_trial(case: tuple[str, int, str], rng: np.random.Generator) -> Found:
    (name, size, model), curve = case, SHAPES["levels off"][0]
    data, fit = errors(name, size, rng)
    data["y"] = curve(place(name)(data["x"])) + data["error"]
    if model == "panel":
        data["g"], data["t"] = np.divmod(np.arange(size), 10)
        data["y"] += data.groupby("g")["x"].transform("mean") / data["x"].std()
        res = uif.panel("y ~ s(x)", data, entity="g", time="t").fit()
    else:
        res = uif.series("y ~ s(x)", data).fit(**fit)
    found, truth = res.get_margeff(), mean_slope(curve, name)
    # Its median is the width of an interval that knew the estimate's true spread.
    error = {"ideal width": 2 * abs(found.margeff[0] / truth - 1) * 1.96 / 0.6745}
    return interval(found.conf_int()[0], truth, truth) | error


def quadratic_finds_hump(data: pd.DataFrame) -> bool:
    """The usual test: a significantly negative square, with the vertex inside the range."""
    x = (data["x"] - data["x"].mean()) / data["x"].std()
    fit = sm.OLS(data["y"].to_numpy(), np.vander(x, 3)).fit(cov_type="HC1")
    return bool(fit.tvalues[0] < -1.96 and x.min() < -fit.params[1] / (2 * fit.params[0]) < x.max())


def peak_trial(case: tuple[str, int, str], rng: np.random.Generator) -> Found:
    (name, size, _), (curve, peak) = case, SHAPES[case[2]]
    data, fit = errors(name, size, rng)
    u = place(name)(data["x"])
    data["y"] = curve(u) + data["error"]
    found = uif.series("y ~ s(x)", data).fit(**fit).turning_point(nsims=NSIMS)
    low, high = place(name)(found.conf_int())
    truth = u.min() if peak is None else min(peak, u.max())  # a flat curve is highest at its lower end too
    rejections = {"rejects": 100 * (found.pvalue < 0.05), "quadratic": 100 * quadratic_finds_hump(data)}
    return interval((low - 1e-9, high + 1e-9), truth, np.ptp(u)) | rejections


def varying_trial(case: tuple[str, int, str], rng: np.random.Generator) -> Found:
    """The band on a varying effect, and the test of a constant one: on that, and where it is constant."""
    name, size, kind = case
    data, fit = errors(name, size, rng)
    u, count = place(name)(data["x"]), len(data)
    if kind == "shock":
        data["d"] = rng.standard_t(5, count)
        data["error"] = np.convolve(data["error"], np.full(5, 5**-0.5), "same")  # as in a lead of four
    else:
        units = data["g"] if kind == "by cluster" else np.arange(count)
        data["d"] = rng.random(count)[units] < (
            0.5 if kind == "by cluster" else 0.15 + 0.3 * np.clip(u, 0, 1)
        )
        data["error"] *= 1 + data["d"] / 2
    effect = lambda x: 1.5 * np.sin(3 * np.clip(place(name)(x), -1, 2))  # noqa: E731
    level = np.cos(2 * u) + data["error"]
    res, constant = (
        uif.series("y ~ s(x) + s(x):d", data.assign(y=level + each * data["d"])).fit(**fit)
        for each in (effect(data["x"]), 1.0)
    )
    band = res.band("d", nsims=NSIMS).to_frame()
    tests = {
        label: 100 * each.spec_test("constant", term="d", nsims=NSIMS).reject
        for label, each in (("size", constant), ("power", res))
    }
    average = interval(res.get_margeff("d").conf_int()[0], effect(all_x(name)).mean(), prefix="mean ")
    return scored(band, effect(band.index), 1) | tests | average


def instrument_trial(case: tuple[str, int, float, str], rng: np.random.Generator) -> Found:
    (name, size, strength, _), curve = case, CURVES[case[3]]
    data, fit = instrumented(name, size, strength, rng)
    data["y"] = curve(place(name)(data["x"])) + data["error"]
    res = uif.series("y ~ s(x)", data, endogenous="x", instruments="z").fit(**fit)
    band, slope = res.band(nsims=NSIMS).to_frame(), mean_slope(curve, name)
    average = interval(res.get_margeff().conf_int()[0], slope, 1 / all_x(name).std(), "slope ")
    return scored(band, curve(place(name)(band.index)), 1) | {"bins": res.nbins} | average


def response_trial(case: tuple[str, int, float], rng: np.random.Generator) -> Found:
    data = policy(*case, rng)
    while data["d"][: -max(LEADS)].sum() < 3:  # fewer events are refused
        data = policy(*case, rng)
    res = uif.causality("d ~ z", data, outcome="y", leads=LEADS).fit(moment=1, nsims=19, progress=False)
    found = scored(res.impulse_response(nsims=NSIMS).to_frame(), RESPONSE, 1) | {"events": data["d"].sum()}
    if case[0] != "effect varies with z":
        band = res.impulse_response(periods="policy", nsims=NSIMS)
        found["policy periods"] = 100 * band.covers(RESPONSE)
    return found


def wild_trial(case: tuple[str, int], rng: np.random.Generator) -> Found:
    data, fit = errors(*case, rng)
    truth = lambda x: np.sin(2 * place(case[0])(x))  # noqa: E731
    res, found = uif.series("y ~ s(x)", data.assign(y=truth(data["x"]) + data["error"])).fit(**fit), {}
    for method in ("gaussian", "wild"):
        band = res.band(method=method, nsims=NSIMS).to_frame()
        found |= {
            f"{method} {k}": v for k, v in scored(band, truth(band.index), 1).items() if "large" not in k
        }
    return found


FARES, MONTHLY = "air fares, by route", "unemployment, monthly"
PARTS: dict[str, tuple[Any, list[tuple[Any, ...]]]] = {
    "slopes": (
        slope_trial,
        [
            ("uniform x", 200, "series"),
            ("persistent x", 300, "series"),
            ("clusters of 20", 20, "series"),
            ("wages", 500, "series"),
            ("net assets", 500, "series"),
            (FARES, 40, "series"),
            ("net assets", 1000, "panel"),
        ],
    ),
    "peaks": (
        peak_trial,
        [
            *(("uniform x", 500, shape) for shape in SHAPES),
            ("wages", 1000, "hump"),
            ("wages", 1000, "levels off"),
            ("net assets", 1000, "plateau"),
            (FARES, 150, "hump"),
        ],
    ),
    "varying": (
        varying_trial,
        [
            ("uniform x", 1000, "dummy"),
            ("wages", 2000, "dummy"),
            (MONTHLY, 600, "shock"),
            (FARES, 150, "by cluster"),
        ],
    ),
    "instruments": (
        instrument_trial,
        [
            ("uniform x", 1000, 0.5, "smooth"),
            ("uniform x", 1000, 0.8, "wavy"),
            ("uniform x", 2000, 0.7, "steep in the middle"),
            ("net assets", 2000, 0.7, "smooth"),
            (FARES, 200, 0.7, "smooth"),
        ],
    ),
    "responses": (
        response_trial,
        [
            ("autoregressive", 400, 0.3),
            ("autoregressive", 130, 0.04),
            ("effect varies with z", 400, 0.3),
            ("policy adds noise", 200, 0.05),
            ("inflation and output", 500, 0.1),
            ("inflation and output", 200, 0.04),
        ],
    ),
    "wild": (wild_trial, [("uniform x", 200), ("net assets", 500), ("clusters of 20", 20), (FARES, 40)]),
}


def table(trials: pd.DataFrame) -> pd.DataFrame:
    how = {name: "median" if "width" in name else "mean" for name in trials.columns}
    return trials.groupby(level=0, sort=False).agg(how)


def main() -> None:
    parser = options(__doc__, reps=500)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        trial, cases = PARTS[part]
        cells = [(case,) for case in cases]
        trials = replicate(partial(noting_warnings, trial), cells, arguments.reps, arguments.jobs, part)
        show(f"{part}: {arguments.reps:,} samples", table(trials))


if __name__ == "__main__":
    main()
