"""Time and memory of a large panel: the model, the bins, the fit, the standard errors and the band.

    python benchmarks/panel_speed.py [--entities 100000] [--periods 10] [--reps 1]

Each case runs in a new process. Memory is that process's peak, with Python and the data included.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from panel_designs import MODELS, simulate
from tabulate import tabulate

import unifinf as uif

# Whether there are time effects, whether the panel is unbalanced, and the options of the fit.
CASES = {
    "default": (False, False, {}),
    "time effects": (True, False, {}),
    "time effects, 5% of rows missing": (True, True, {}),
    "pooled jackknife": (True, False, {"method": "within"}),
    "analytic correction": (True, False, {"bias_correction": "analytic"}),
    "instrumental variables": (True, False, {"method": "iv"}),
}


def run(entities, periods, time_effects, unbalanced, options):
    rng = np.random.default_rng(0)
    data = simulate(MODELS["M4"], entities, periods, rng)
    data["x"] = np.where(rng.random(len(data)) < 0.05 * unbalanced, np.nan, rng.standard_normal(len(data)))
    start, processor = time.perf_counter(), time.process_time()
    fit = uif.panel("y ~ s(lag(y)) + x", data, entity="id", time="t", time_effects=time_effects).fit(
        **options
    )
    fit.conf_int()
    fit.band(trim=0.05)
    seconds, processor = time.perf_counter() - start, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return fit.nbins, seconds, processor, peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--entities", type=int, default=100_000)
    parser.add_argument("--periods", type=int, default=10)
    parser.add_argument("--reps", type=int, default=1)
    options = parser.parse_args()
    rows = []
    for name, case in CASES.items():
        results = []
        for _ in range(options.reps):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(run, options.entities, options.periods, *case).result())
        rows.append([name, *np.median(results, axis=0)])
    print(f"{options.entities:,} entities, {options.periods} periods")
    header = ["case", "bins", "seconds", "CPU seconds", "peak GB"]
    print(tabulate(rows, header, floatfmt=("", ".0f", ".1f", ".1f", ".2f")))


if __name__ == "__main__":
    main()
