"""Angrist and Kuersteiner's Table 1, rerun beside the printed figures.

    python benchmarks/causality_table1.py [--reps 1000] [--jobs 1]

The design is y[t] = beta y[t-1] + gamma D[t] + normal noise, D[t] = 1{y[t-1] - 3 + logistic noise > 0}.
Cells are rejection rates at 5%, with the paper's in brackets. "md, Table 2", "d1" and "d2" judge the
statistics by the paper's own critical values; d1 takes the outcome first. The rates are over the samples
that can be tested. The others, with under three events or perfect separation, are counted as refused.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tabulate import tabulate

import unifinf as uif

BURN_IN = 100
NSIMS = 199
TABLE_2 = {"md": 0.68209, "d": 0.58862}

# (n, gamma, beta): VM-MC, mda, mdb, d1, d2, t-test
PRINTED = {
    (100, 0, -0.5): (0.096, 0.070, 0.036, 0.070, 0.042, 0.072),
    (100, 0.5, -0.5): (0.140, 0.148, 0.064, 0.080, 0.170, 0.178),
    (100, 1, -0.5): (0.394, 0.468, 0.292, 0.226, 0.496, 0.574),
    (100, 2, -0.5): (0.810, 0.888, 0.780, 0.456, 0.906, 0.960),
    (100, 0, 0): (0.082, 0.064, 0.026, 0.046, 0.056, 0.050),
    (100, 0.5, 0): (0.154, 0.162, 0.070, 0.068, 0.182, 0.188),
    (100, 1, 0): (0.438, 0.500, 0.328, 0.298, 0.506, 0.570),
    (100, 2, 0): (0.814, 0.906, 0.834, 0.612, 0.862, 0.952),
    (100, 0, 0.5): (0.098, 0.060, 0.030, 0.042, 0.060, 0.048),
    (100, 0.5, 0.5): (0.264, 0.188, 0.088, 0.096, 0.194, 0.202),
    (100, 1, 0.5): (0.548, 0.534, 0.360, 0.406, 0.486, 0.616),
    (100, 2, 0.5): (0.872, 0.930, 0.868, 0.840, 0.822, 0.970),
    (100, 0, 0.9): (0.210, 0.064, 0.010, 0.040, 0.060, 0.042),
    (100, 0.5, 0.9): (0.436, 0.252, 0.122, 0.180, 0.200, 0.276),
    (100, 1, 0.9): (0.766, 0.744, 0.606, 0.616, 0.664, 0.804),
    (100, 2, 0.9): (0.928, 0.252, 0.186, 0.158, 0.244, 0.402),
    (200, 0, -0.5): (0.096, 0.058, 0.018, 0.064, 0.054, 0.052),
    (200, 0, 0): (0.084, 0.072, 0.020, 0.052, 0.080, 0.058),
    (200, 0, 0.5): (0.104, 0.066, 0.024, 0.050, 0.066, 0.078),
    (200, 0, 0.9): (0.226, 0.044, 0.012, 0.034, 0.050, 0.062),
}
# Each column, and the printed one that it stands beside.
COLUMNS = {
    "default": 0,
    "md": 1,
    "md, Table 2": 1,
    "md bound": 2,
    "d1": 3,
    "d2": 4,
    "bootstrap": None,
    "t": 5,
}


def draw(rng, n, gamma, beta, burn_in):
    size = burn_in + n + 1
    noise, surprise = rng.normal(size=size), rng.logistic(size=size)
    y, policy = np.zeros(size), np.zeros(size)
    for t in range(1, size):
        policy[t] = y[t - 1] - 3 + surprise[t] > 0
        y[t] = beta * y[t - 1] + gamma * policy[t] + noise[t]
    return pd.DataFrame({"y": y[burn_in:], "policy": policy[burn_in:]})


def rejections(design, seed):
    """One entry per column, or None if the sample is refused."""
    rng = np.random.default_rng([list(PRINTED).index(design), seed])
    # At beta 0.9 an effective policy switches itself on for good, so that a stationary sample has no
    # period without it. Those rows start from zero.
    data = draw(rng, *design, burn_in=0 if design[1] > 0 and design[2] == 0.9 else BURN_IN)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.InferenceWarning)
        try:
            model = uif.causality("policy ~ lag(y)", data, outcome="y", leads=0)
            default, rosenblatt, bootstrap = (
                model.fit(method=method, nsims=NSIMS, rng=rng)
                for method in ("auto", "rosenblatt", "bootstrap")
            )
        except ValueError:
            return None
    md, (d1, d2) = rosenblatt.to_frame().iloc[0], rosenblatt.orderings.iloc[0]
    y, policy = data.to_numpy().T
    t_test = sm.OLS(y[1:], np.column_stack([policy[1:], y[:-1], np.ones(len(y) - 1)])).fit()
    return [
        default.joint_pvalue <= 0.05,
        md["pvalue"] <= 0.05,
        md["statistic"] > TABLE_2["md"],
        md["bound_pvalue"] <= 0.05,
        d1 > TABLE_2["d"],
        d2 > TABLE_2["d"],
        bootstrap.joint_pvalue <= 0.05,
        t_test.pvalues[0] <= 0.05,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    rows, default = [], {}
    with ProcessPoolExecutor(options.jobs) as pool:
        for design, printed in PRINTED.items():
            found = pool.map(partial(rejections, design), range(options.reps), chunksize=25)
            ran = [row for row in found if row is not None]
            rates = np.mean(ran, axis=0)
            default[design] = rates[0], rates[0] * len(ran) / options.reps
            cells = [
                f"{rate:.3f}" + ("" if column is None else f" ({printed[column]:.3f})")
                for rate, column in zip(rates, COLUMNS.values())
            ]
            rows.append([*design, *cells, options.reps - len(ran)])
    print(tabulate(rows, ["n", "gamma", "beta", *COLUMNS, "refused"], disable_numparse=True))
    size = max(rate for (_, gamma, _), (rate, _) in default.items() if gamma == 0)
    power = default[100, 2, 0.5][1]
    print(f"\nThe default's largest size in the eight null rows: {size:.1%} (target: at most 7.5%)")
    print(f"Its power at gamma 2, beta 0.5, refusals counted as misses: {power:.1%} (target: at least 80%)")
    raise SystemExit(int(size > 0.075 or power < 0.8))


if __name__ == "__main__":
    main()
