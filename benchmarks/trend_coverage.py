"""Coverage and width of 95% bands for a trend and for a natural rate.

    python benchmarks/trend_coverage.py [--reps 500] [--jobs 1] [--table main]

The series are those of trend_designs.py. A band covers if it holds the truth at every date. A half-width
is the median, over samples, of the mean over dates.

main        flat and sinusoidal trends, AR(1) errors of constant variance
published   the same by Kim's procedure, which is slower, on every fourth sample
volatility  errors whose variance moves
hidden      a weak but persistent error under noise
rate        the natural rate, with a persistent regressor and strong and weak slopes
harder      other trends, errors, regressors and lengths, and missing periods
derived     the derivative, and how often tests reject true and false nulls
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tabulate import tabulate
from trend_designs import Design

import unifinf as uif


def draws(seed, nsims=1000):
    return {"nsims": nsims, "rng": [1, *seed]}


def default_fit(design, seed):
    return uif.trend("y ~ x", design.draw(seed), time="time").fit()


def half_widths(band):
    frame = band.to_frame()
    return (frame["upper"] - frame["lower"]).to_numpy() / 2


def default_band(design, seed):
    """Whether the band covers, its half-width, and that in the narrowest and widest fifth of the dates."""
    band = default_fit(design, seed).band(at="zero", **draws(seed))
    fifths = [part.mean() for part in np.array_split(np.sort(half_widths(band)), 5)]
    return [band.covers(design.truth), half_widths(band).mean(), fifths[0], fifths[-1]]


def published_band(design, seed):
    if seed[1] % 4:
        return [np.nan, np.nan]
    model = uif.trend("y ~ x", design.draw(seed), time="time", bandwidth="gcv")
    band = model.fit(bias_correction=None, small_sample=False).band(at="zero", **draws(seed, 2000))
    return [band.covers(design.truth), half_widths(band).mean()]


def rate_band(design, seed):
    """Whether the rate's band covers and is bounded, and if so the same and its half-width; the slope's t."""
    fit = default_fit(design, seed)
    band = fit.natural_rate("x", **draws(seed))
    covers, width = band.covers(lambda t: -design.truth(t) / design.slope), half_widths(band).mean()
    if_bounded = [covers, width] if np.isfinite(width) else [np.nan, np.nan]
    return [abs(fit.tvalues["x"]), covers, np.isfinite(width), *if_bounded]


def derived(design, seed):
    """Whether the slope's band covers, and each test rejects."""
    fit = default_fit(design, seed)
    slope = fit.band(deriv=1, **draws(seed))
    return [
        slope.covers(lambda t: 500 * (design.truth(t + 1e-3) - design.truth(t - 1e-3))),
        fit.spec_test("constant", **draws(seed)).reject,
        fit.spec_test("linear", **draws(seed)).reject,
        fit.shape_test("increasing", **draws(seed)).reject,
    ]


def percent(values):
    return f"{np.nanmean(values):.1%}"


def median(values):
    return f"{np.nanmedian(values):.3g}"


MAIN = {f"{trend}, AR {ar}": Design(trend, ar) for trend in ("flat", "sine") for ar in (0, 0.3, 0.6, 0.8)}
MOVING = [
    Design("sine", 0.6, "halves midway"),
    Design("flat", 0.6, "triples for the middle fifth"),
    Design("sine", 0.6, "falls to a third midway"),
    Design("sine", 0.6, "GARCH"),
    Design("sine", 0.6, "US output growth"),
    Design("flat", 0.3, "falls to a third after 20%"),
    Design("cosine", 0.8, "triples for the last tenth"),
    Design("line", 0.4, "US interest rate"),
    Design("flat", 0.3, "US output growth", nobs=200),
    Design("cosine", 0.3, "real shocks", nobs=200),
]
HIDDEN = {
    "sine, ARMA(0.8, -0.5)": Design(ar=0.8, ma=-0.5),
    "flat, noise + AR 0.95 with sd 0.02": Design("flat", 0, hidden=(0.95, 0.02)),
    "cosine, AR 0.3 + AR 0.92 with sd 0.05": Design("cosine", 0.3, hidden=(0.92, 0.05)),
    "sine, noise + AR 0.95 with sd 0.1": Design("sine", 0, hidden=(0.95, 0.1)),
}
RATES = {
    f"AR 0.95, slope {slope}": Design(slope=slope, regressor_ar=0.95, regressor_sd=0.3)
    for slope in (-1, -0.2)
} | {
    "US quarters, slope -0.5": Design(
        "sine", 0.3, "US output growth", nobs=200, slope=-0.5, regressor_ar=None
    ),
    "US years, slope -0.45": Design("line", 0.3, nobs=49, slope=-0.45, regressor_ar=None),
}
HARDER = {
    "three waves": Design("three waves"),
    "narrow bump": Design("narrow bump"),
    "n = 100": Design(nobs=100),
    "20% of periods missing": Design(missing=0.2),
    "slow regressor (AR 0.98, sd 0.1)": Design(regressor_ar=0.98, regressor_sd=0.1),
    "errors MA -0.8": Design(ar=0, ma=-0.8),
    "errors AR 0.9": Design(ar=0.9),
    "sd doubles gradually": Design(volatility="doubles gradually"),
}
BAND = {"covers": percent, "half-width": median}
# For each table: its designs, what one sample gives, and how each column sums the samples up.
TABLES = {
    "main": (MAIN, default_band, BAND),
    "published": (MAIN, published_band, BAND),
    "volatility": (
        {f"{d.volatility}; {d.trend}, AR {d.ar}, n = {d.nobs}": d for d in MOVING},
        default_band,
        BAND | {"narrowest fifth": median, "widest fifth": median},
    ),
    "hidden": (HIDDEN, default_band, BAND),
    "rate": (
        RATES,
        rate_band,
        {"|t|": median, "covers": percent, "bounded": percent, "covers if so": percent, "half-width": median},
    ),
    "harder": (HARDER, default_band, BAND),
    "derived": (
        {trend: Design(trend) for trend in ("flat", "line", "sine", "cosine")},
        derived,
        dict.fromkeys(["slope covers", "not constant", "not linear", "not increasing"], percent),
    ),
}


def replicate(task):
    function, design, seed = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.InferenceWarning)
        return function(design, seed)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--table", choices=TABLES, default="main")
    options = parser.parse_args()
    designs, function, columns = TABLES[options.table]
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for number, (name, design) in enumerate(designs.items()):
            tasks = [(function, design, (number, rep)) for rep in range(options.reps)]
            results = np.array(list(pool.map(replicate, tasks, chunksize=20)), dtype=float)
            rows.append([name, *(cell(values) for cell, values in zip(columns.values(), results.T))])
    print(f"{options.reps:,} samples for each design")
    print(tabulate(rows, ["design", *columns], disable_numparse=True))


if __name__ == "__main__":
    main()
