"""Table IV.2 of Feng (2019), rerun with the published procedure, beside the printed figures.

    python benchmarks/partitioning_table.py [--reps 1000] [--jobs 2]

y = sin(pi x - pi / 2) / (1 + 2 (2x - 1)^2 (sign(2x - 1) + 1)) + N(0, 1), with x uniform and n = 1,000.
Linear splines and Daubechies wavelets of order 2, on evenly spaced knots, with HC2 errors.
"""

import numpy as np
import pandas as pd
from replicate import options, replicate, show

import unifinf as uif

CORRECTIONS = (None, "higher_order", "least_squares", "plugin")
# Uniform coverage and average width, for j = 0, 1, ...
PRINTED = {
    ("bspline", "rot"): [(92.2, 0.469), (93.7, 0.506), (93.8, 0.536), (93.6, 0.499)],
    ("bspline", "dpi"): [(91.4, 0.478), (93.4, 0.514), (93.3, 0.546), (93.0, 0.509)],
    ("wavelet", "rot"): [(90.9, 0.509), (89.9, 0.504), (91.4, 0.576)],
    ("wavelet", "dpi"): [(90.8, 0.514), (89.7, 0.510), (91.3, 0.581)],
}


def truth(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x - np.pi / 2) / (1 + 2 * (2 * x - 1) ** 2 * (np.sign(2 * x - 1) + 1))


def trial(basis: str, rule: str, j: int, rng: np.random.Generator) -> dict[str, float]:
    x = rng.random(1000)
    data = {"x": x, "y": truth(x) + rng.standard_normal(1000)}
    model = uif.series(f"y ~ s(x, basis={basis!r}, degree=1, knots='uniform', nbins={rule!r})", data)
    res = model.fit("HC2", bias_correction=CORRECTIONS[j], small_sample=False)
    band = res.band(grid=100, nsims=1000)
    width = band.to_frame().eval("upper - lower").mean()
    return {"bins": res.nbins, "coverage": 100 * band.covers(truth), "width": width}


def main() -> None:
    arguments = options(__doc__, reps=1000).parse_args()
    printed = {(*cell, j): pair for cell, pairs in PRINTED.items() for j, pair in enumerate(pairs)}
    trials = replicate(trial, list(printed), arguments.reps, arguments.jobs, "Table IV.2")
    table = trials.groupby(level=[0, 1, 2], sort=False).mean()
    table[["printed coverage", "printed width"]] = pd.DataFrame(printed).T
    show(f"Table IV.2, {arguments.reps:,} replications", table)


if __name__ == "__main__":
    main()
