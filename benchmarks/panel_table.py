"""Lee's Table 5.1: the integrated squared and absolute errors of the curve, before and after correction.

    python benchmarks/panel_table.py [--reps 200] [--jobs 1]

There are 100 entities and 50 periods. As in the paper, the errors are those of m(y) - m(0), summed over
y = -3, -2.95, ..., 3, for cubic splines with four knots and for a polynomial of degree four. Where a
sample does not reach -3, the end piece is continued, which the package itself never does.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from panel_designs import MODELS, simulate
from scipy import interpolate
from tabulate import tabulate

import unifinf as uif

GRID = np.linspace(-3, 3, 121)
CORRECTIONS = (None, "analytic", "jackknife", "pooled")
TERMS = {"spline": "s(lag(y), nbins=5)", "polynomial": "s(lag(y), degree=4, nbins=1)"}
# The paper's IMSE before and after its correction.
PRINTED = {
    "spline": [(0.9228, 0.4842), (0.1010, 0.0428), (0.6174, 0.3163), (0.1930, 0.1134), (0.1111, 0.0444)],
    "polynomial": [(0.0450, 0.0355), (0.0458, 0.0415), (0.1771, 0.0784), (0.1341, 0.0480), (0.1387, 0.0427)],
}


def errors(fit, lagged, curve):
    degree = len(fit.params) - fit.nbins
    knots = np.r_[[lagged.min()] * (degree + 1), fit.knots, [lagged.max()] * (degree + 1)]
    spline = interpolate.BSpline(knots, fit.params.to_numpy(), degree)
    error = spline(GRID) - spline(0) - curve(GRID)
    return 0.05 * np.sum(error**2), 0.05 * np.sum(np.abs(error))


def run(basis, number, reps):
    name, results = list(MODELS)[number], []
    for rep in range(reps):
        data = simulate(MODELS[name], 100, 50, np.random.default_rng((number, rep)))
        model, lagged = (
            uif.panel(f"y ~ {TERMS[basis]}", data, entity="id", time="t"),
            data["y"][data["t"] < 50],
        )
        results.append([errors(model.fit(bias_correction=c), lagged, MODELS[name]) for c in CORRECTIONS])
    return [basis, name, *np.mean(results, axis=0).T.ravel(), *PRINTED[basis][number]]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    cases = [(basis, number, options.reps) for basis in TERMS for number in range(len(MODELS))]
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(run, *zip(*cases)))
    header = [f"{measure}\n{name or 'none'}" for measure in ("IMSE", "IMAE") for name in CORRECTIONS]
    print(f"{options.reps} samples for each model")
    print(tabulate(rows, ["", "", *header, "paper\nnone", "paper\nanalytic"], floatfmt=".4f"))


if __name__ == "__main__":
    main()
