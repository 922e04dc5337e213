"""Coverage and width of 95% bands for a trend: the default beside Kim's published procedure.

    python benchmarks/trend_coverage.py [--reps 1000] [--jobs 1] [--table main|harder|derived]

The outcome is a trend, plus a regressor with slope 1, plus errors with innovations of sd 0.5. The
regressor is an AR(1) with coefficient 0.5 around 2. A band covers if it holds the truth at every date.
A half-width is the median, over samples, of the mean over dates. The published procedure, which is
slower, runs on every fourth sample.

main      n = 500, flat and sinusoidal trends, AR(1) errors
harder    other trends, errors, regressors and lengths, and missing periods
derived   the derivative, the natural rate, and how often tests reject true and false nulls
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal
from tabulate import tabulate

import unifinf as uif

NSIMS = 2000
TRENDS = {
    "flat": lambda t: 0 * t,
    "line": lambda t: t,
    "sine": lambda t: np.sin(2 * np.pi * t),
    "cosine": lambda t: np.cos(2 * np.pi * t),
    "three waves": lambda t: np.cos(6 * np.pi * t),
    "narrow bump": lambda t: 2 * np.exp(-((t - 0.5) ** 2) / 0.005),
}


@dataclass(frozen=True)
class Design:
    trend: str = "sine"
    ar: float = 0.6
    ma: float = 0
    nobs: int = 500
    regressor_ar: float = 0.5
    regressor_sd: float = 1
    missing: float = 0
    variance_ratio: float = 1  # of the errors at the end of the sample to those at the start

    def truth(self, time):
        return TRENDS[self.trend](time / self.nobs)

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        time = np.arange(1, self.nobs + 1)
        shocks = rng.standard_normal((2, self.nobs + 200))
        x = 2 + signal.lfilter([self.regressor_sd], [1, -self.regressor_ar], shocks[0])[200:]
        errors = signal.lfilter([0.5, 0.5 * self.ma], [1, -self.ar], shocks[1])[200:]
        errors *= np.sqrt(np.linspace(1, self.variance_ratio, self.nobs))
        data = pd.DataFrame({"time": time, "x": x, "y": self.truth(time) + x + errors})
        return data[rng.random(self.nobs) >= self.missing]


def covers_and_half_width(band, truth):
    frame = band.to_frame()
    return [band.covers(truth), (frame["upper"] - frame["lower"]).mean() / 2]


def both_bands(design, seed):
    """Coverage and half-width of the default band, then of the published one (NaN if not run)."""
    data, options = design.draw(seed), {"at": "zero", "nsims": NSIMS, "rng": [1, *seed]}
    found = covers_and_half_width(uif.trend("y ~ x", data, time="time").fit().band(**options), design.truth)
    if seed[1] % 4:
        return [*found, np.nan, np.nan]
    model = uif.trend("y ~ x", data, time="time", bandwidth="gcv")
    published = model.fit(bias_correction=None, small_sample=False).band(**options)
    return found + covers_and_half_width(published, design.truth)


def derived(design, seed):
    """Whether the slope's and the rate's bands cover, the rate's is unbounded, and each test rejects."""
    fit = uif.trend("y ~ x", design.draw(seed), time="time").fit()
    options = {"nsims": NSIMS, "rng": [1, *seed]}
    rate = fit.natural_rate("x", **options)
    return [
        fit.band(deriv=1, **options).covers(
            lambda t: 500 * (design.truth(t + 1e-3) - design.truth(t - 1e-3))
        ),
        rate.covers(lambda t: -design.truth(t)),
        np.isinf(rate.to_frame()["upper"]).any(),
        fit.spec_test("constant", **options).reject,
        fit.spec_test("linear", **options).reject,
        fit.shape_test("increasing", **options).reject,
    ]


def percent(values):
    return f"{np.nanmean(values):.1%}"


def band_cells(results):
    covers, width, published_covers, published_width = results.T
    widths = np.median(width), np.nanmedian(published_width)
    cells = [percent(covers), f"{widths[0]:.2f}", percent(published_covers), f"{widths[1]:.2f}"]
    return [*cells, f"{widths[0] / widths[1]:.2f}"]


BAND_HEADER = ["default covers", "half-width", "published covers", "half-width", "ratio"]
# For each table: its designs, what one sample gives, how the samples become cells, and the header.
TABLES = {
    "main": (
        {f"{trend}, AR {ar}": Design(trend, ar) for trend in ("flat", "sine") for ar in (0, 0.3, 0.6, 0.8)},
        both_bands,
        band_cells,
        BAND_HEADER,
    ),
    "harder": (
        {
            "three waves": Design("three waves"),
            "narrow bump": Design("narrow bump"),
            "n = 100": Design(nobs=100),
            "20% of periods missing": Design(missing=0.2),
            "slow regressor (AR 0.98, sd 0.1)": Design(regressor_ar=0.98, regressor_sd=0.1),
            "errors MA -0.8": Design(ar=0, ma=-0.8),
            "errors AR 0.9": Design(ar=0.9),
            "errors AR 0.8, MA -0.5": Design(ar=0.8, ma=-0.5),
            "variance grows fourfold": Design(variance_ratio=4),
        },
        both_bands,
        band_cells,
        BAND_HEADER,
    ),
    "derived": (
        {trend: Design(trend) for trend in ("flat", "line", "sine", "cosine")}
        | {"sine, weak regressor (sd 0.1)": Design(regressor_sd=0.1)},
        derived,
        lambda results: [percent(column) for column in results.T],
        ["slope covers", "rate covers", "rate unbounded", "not constant", "not linear", "not increasing"],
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
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--table", choices=TABLES, default="main")
    options = parser.parse_args()
    designs, function, cells, header = TABLES[options.table]
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for number, (name, design) in enumerate(designs.items()):
            tasks = [(function, design, (number, rep)) for rep in range(options.reps)]
            rows.append([name, *cells(np.array(list(pool.map(replicate, tasks, chunksize=20)), dtype=float))])
    print(f"{options.reps:,} samples for each design")
    print(tabulate(rows, ["design", *header], disable_numparse=True))


if __name__ == "__main__":
    main()
