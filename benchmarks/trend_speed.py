"""Time and memory of a trend on a long series: the model, the bandwidth, the fit and the band.

    python benchmarks/trend_speed.py [--nobs 1000000] [--reps 1]

Each case runs in a new process. Memory is that process's peak, with Python and the data included.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import signal
from tabulate import tabulate

import unifinf as uif

# Waves in the trend, share of periods missing, and whether the procedure is the published one.
CASES = {
    "default": (1, 0, False),
    "default, 10% of periods missing": (1, 0.1, False),
    "default, a trend of 40 waves": (40, 0, False),
    "published": (1, 0, True),
}


def run(nobs, waves, missing, published):
    """The chosen bandwidth, the band's number of points, the seconds taken and the peak gigabytes."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(nobs)
    errors = signal.lfilter([0.5], [1, -0.6], rng.standard_normal(nobs))
    y = np.sin(2 * np.pi * waves * np.arange(nobs) / nobs) + x + errors
    data = pd.DataFrame({"date": pd.date_range("2020", periods=nobs, freq="min"), "x": x, "y": y})
    data.loc[rng.random(nobs) < missing, "y"] = np.nan
    start = time.perf_counter()
    model = uif.trend("y ~ x", data, time="date", bandwidth="gcv" if published else "auto")
    fit = model.fit(bias_correction=None, small_sample=False) if published else model.fit()
    band = fit.band()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return fit.bandwidth, len(band.to_frame()), seconds, peak / 1e9


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nobs", type=int, default=1_000_000)
    parser.add_argument("--reps", type=int, default=1)
    options = parser.parse_args()
    rows = []
    for name, case in CASES.items():
        results = []
        for _ in range(options.reps):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(run, options.nobs, *case).result())
        rows.append([name, *np.median(results, axis=0)])
    print(f"{options.nobs:,} periods")
    header = ["case", "bandwidth", "points", "seconds", "peak GB"]
    print(tabulate(rows, header, floatfmt=("", ".4f", ".0f", ".1f", ".2f")))


if __name__ == "__main__":
    main()
