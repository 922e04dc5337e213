"""Coverage of 95% bands in dynamic panels, on the central 95% of the lagged outcome.

    python benchmarks/panel_coverage.py [--reps 1000] [--jobs 1] [--table main|default|methods|harder|iv]

The models are those of Lee's section 5. The bands are for the curve at the average effect, for the curve
less its value at 0, and for its slope. The half-width and the root mean squared error are those of the
second: medians over samples, of means over the grid. "Not linear" is how often linearity_test rejects at
5%, which in M1 is its size.

main     the pooled jackknife: four models, three shapes of panel and an unbalanced one
default  the default fit: all five models with 1,000 entities and six periods
methods  the default, each correction, the published procedure and the paper's covariance, in M1
harder   few periods, few entities, Driscoll-Kraay, a kink, a wavy curve and a drifting panel
iv       method="iv" with five periods, as the entities grow
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from panel_designs import MODELS, simulate
from tabulate import tabulate

import unifinf as uif

NSIMS = 2000
CURVES = MODELS | {"wavy": lambda y: 0.4 * y + 0.5 * np.sin(3 * y)}
SMOOTH = ("M1", "M2", "M4", "M5")


@dataclass(frozen=True)
class Design:
    model: str
    entities: int
    periods: int
    unbalanced: bool = False
    drift: float = 0
    options: dict = field(default_factory=dict)

    def __str__(self):
        words = [self.model, f"({self.entities}, {self.periods})", *["unbalanced"] * self.unbalanced]
        words += ["drifting"] * bool(self.drift)
        return " ".join(words + [f"{name}={value}" for name, value in self.options.items()])


WITHIN = {"method": "within"}
PUBLISHED = {"cov_type": "nonrobust", "bias_correction": "analytic", "small_sample": False}
METHODS = [{}] + [{"bias_correction": name} for name in (None, "analytic", "jackknife", "pooled")]
METHODS += [PUBLISHED, {"small_sample": False}, {"cov_type": "nonrobust"}]
TABLES = {
    "main": [
        Design(model, *shape, options=WITHIN)
        for shape in ((100, 50), (100, 20), (200, 10), (150, 25, True))
        for model in SMOOTH
    ],
    "default": [Design(model, 1000, 6) for model in MODELS],
    "methods": [Design("M1", 200, 10, options=each) for each in METHODS],
    "harder": [
        *(Design("M1", *shape) for shape in ((300, 6), (500, 4), (5000, 6), (20, 40))),
        Design("M1", 100, 50, options={"cov_type": "hac-groupsum"}),
        Design("M3", 100, 50),
        Design("wavy", 100, 50),
        *(Design("M1", 100, 30, drift=0.1, options={"bias_correction": c}) for c in ("jackknife", "pooled")),
    ],
    "iv": [
        Design(model, entities, 5, options={"method": "iv"})
        for model in ("M1", "M4")
        for entities in (250, 1000, 4000, 16000)
    ],
}


def replicate(design, seed):
    curve, rng = CURVES[design.model], np.random.default_rng(seed)
    data = simulate(
        curve, design.entities, design.periods, rng, unbalanced=design.unbalanced, drift=design.drift
    )
    model = uif.panel("y ~ s(lag(y))", data, entity="id", time="t", time_effects=bool(design.drift))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.UnifinfWarning)
        fit = model.fit(**design.options)
        level, shape, slope = (
            fit.band(trim=0.05, nsims=NSIMS, **each) for each in ({}, {"reference": 0}, {"deriv": 1})
        )
    average, frame = data["effect"][fit.resid.index].mean(), shape.to_frame()
    return (
        level.covers(lambda y: curve(y) + average),
        shape.covers(curve),
        slope.covers(lambda y: (curve(y + 1e-6) - curve(y - 1e-6)) / 2e-6),
        fit.linearity_test().pvalue < 0.05,
        (frame["upper"] - frame["center"]).mean(),
        np.sqrt(np.mean((frame["center"] - curve(frame.index.to_numpy())) ** 2)),
        fit.nbins,
    )


def run(number, design, reps):
    results = np.array([replicate(design, (number, rep)) for rep in range(reps)], dtype=float)
    return [str(design), *100 * results[:, :4].mean(axis=0), *np.median(results[:, 4:], axis=0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--table", choices=TABLES, default="main")
    options = parser.parse_args()
    designs = TABLES[options.table]
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(run, range(len(designs)), designs, [options.reps] * len(designs)))
    header = ["design", "curve %", "less m(0) %", "slope %", "not linear %", "half-width", "RMSE", "bins"]
    print(f"{options.reps} samples for each design")
    print(tabulate(rows, header, floatfmt=("", ".1f", ".1f", ".1f", ".1f", ".3f", ".3f", ".0f")))


if __name__ == "__main__":
    main()
