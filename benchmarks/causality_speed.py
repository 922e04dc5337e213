"""Time and peak memory of the causality tests, with two covariates and the default number of draws.

    python benchmarks/causality_speed.py [--reps 1]

Each run is a new process, one at a time. Its time covers the model, the fit and the summary, with the
first import of statsmodels. Its memory is the peak of the whole process.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate

import unifinf as uif

# (periods, leads): the most seconds and gigabytes allowed
TARGETS = {(200, 8): (5, 2), (20_000, 1): (60, 2)}


def measure(nobs, nleads, method):
    """The seconds taken and the peak gigabytes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(nobs, 3)), columns=["x1", "x2", "y"])
    data["policy"] = rng.random(nobs) < special.expit(data["x1"].shift(fill_value=0) - 2)
    start = time.perf_counter()
    model = uif.causality("policy ~ lag(x1) + lag(x2)", data, outcome="y", leads=range(1, nleads + 1))
    model.fit(method=method, progress=False).summary().as_text()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1, help="runs of each case, of which the median is shown")
    options = parser.parse_args()
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case, target in TARGETS.items():
            for method in ("auto", "rosenblatt", "bootstrap"):
                found = np.median([pool.apply(measure, (*case, method)) for _ in range(options.reps)], axis=0)
                verdict = "met" if (found < target).all() else "MISSED"
                rows.append([*case, method, *found, f"{target[0]} s, {target[1]} GB", verdict])
    print(tabulate(rows, ["periods", "leads", "method", "seconds", "GB", "target", ""], floatfmt=".2f"))
    raise SystemExit(int(any(row[-1] == "MISSED" for row in rows)))


if __name__ == "__main__":
    main()
