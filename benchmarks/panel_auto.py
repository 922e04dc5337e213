"""Coverage and width of the default panel estimator's 95% intervals, and the specification tests.

    python benchmarks/panel_auto.py [--reps 500] [--table grid|robust|real|tests] [--data FOLDER]

The model is y = rho lag(y) + x / 2 + effect + error, with T rows for each of N entities after the lag is
taken. Unless a design says otherwise there is no x, the effects and the errors are standard normal, and the
start is stationary. Widths are medians over samples.

grid    rho, T and N as in the manual, against the narrowest named estimator that covers at least 90%
robust  other starts, effects, variances, regressors and shapes of panel, against the pooled jackknife
real    the same with the Penn World Table's countries, years, saving rates and growth shocks, from
        FOLDER/pwt61.csv
tests   how often the serial correlation test and Hansen's reject at 5%, without and with serial correlation
"""

import argparse
import warnings
from dataclasses import dataclass, fields
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import unifinf as uif

NAMED = {"iv": {"method": "iv"}} | {
    str(name): {"bias_correction": name} for name in ("pooled", "jackknife", "analytic", None)
}
SLOPE, BURN_IN = 0.5, 100


@dataclass(frozen=True)
class Design:
    rho: float
    entities: int
    periods: int
    effects: float = 1  # their standard deviation
    start: str = "stationary"  # or around "zero", or exactly at its "mean"
    errors: str = "normal"  # "skewed"; "arch"; a spread over "entities"; "rising" or "falling" in time
    moving_average: float = 0
    x: float | None = None  # the autocorrelation of a regressor
    feedback: float = 0  # from the last error to that regressor
    time_effects: bool = False
    unbalanced: bool = False

    def __str__(self):
        changed = [f for f in fields(self)[3:] if getattr(self, f.name) != f.default]
        words = ", ".join(f"{f.name}={getattr(self, f.name)}" for f in changed)
        return f"({self.rho}, {self.entities}, {self.periods}) {words}"

    def draw_errors(self, rng, count):
        shape = (count, self.entities)
        errors = rng.exponential(size=shape) - 1 if self.errors == "skewed" else rng.standard_normal(shape)
        if self.errors == "entities":
            errors *= np.exp(0.7 * rng.standard_normal(self.entities) - 0.49)
        if self.errors in ("rising", "falling"):
            progress = np.maximum(np.arange(count) - (count - self.periods), 0) / (self.periods - 1)
            errors *= 3.0 ** ((progress - 0.5) * (1 if self.errors == "rising" else -1))[:, None]
        for t in range(1, count) if self.errors == "arch" else ():
            errors[t] *= np.sqrt(0.5 + 0.5 * errors[t - 1] ** 2)
        errors[1:] += self.moving_average * errors[:-1]
        return errors

    def simulate(self, rng):
        rho, count = self.rho, self.entities
        is_plain = self.x is None and self.errors == "normal" and not self.moving_average
        burn_in = 0 if is_plain or self.start != "stationary" else BURN_IN
        effects = self.effects * rng.standard_normal(count)
        errors = self.draw_errors(rng, burn_in + self.periods + 1)
        y, x = np.zeros((2, *errors.shape))
        if self.start == "zero":
            y[0] = errors[0]
        else:
            y[0] = effects / (1 - rho) + (self.start == "stationary") * errors[0] / np.sqrt(1 - rho**2)
        for t in range(1, len(y)):
            if self.x is not None:
                pull = (1 - self.x) * effects + self.feedback * errors[t - 1]
                x[t] = self.x * x[t - 1] + pull + rng.standard_normal(count)
            shock = self.time_effects * (0.2 * max(t - burn_in, 0) + rng.standard_normal())
            y[t] = rho * y[t - 1] + SLOPE * x[t] + effects + shock + errors[t]
        time, entity = np.divmod(np.arange(count * (self.periods + 1)), count)
        data = pd.DataFrame({"id": entity, "t": time, "y": y[burn_in:].ravel(), "x": x[burn_in:].ravel()})
        if not self.unbalanced:
            return data
        length = rng.integers(2, self.periods + 1, count)
        since = time - rng.integers(0, self.periods - length + 1)[entity]
        return data[(since >= 0) & (since <= length[entity]) & (rng.random(len(data)) > 0.05)]


class Countries:
    """The Penn World Table's own panel and log saving rates, with errors made of its growth rates."""

    time_effects, x = True, "saving"

    def __init__(self, folder, rho, since, errors):
        pwt = pd.read_csv(folder / "pwt61.csv").sort_values(["isocode", "year"])
        growth = np.log(pwt["rgdpl"]).groupby(pwt["isocode"]).diff()
        pwt = pwt.assign(growth=growth, x=0.04 * np.log(pwt["ki"].where(pwt["ki"] > 0)))
        pwt = pwt[pwt["year"] >= since].dropna(subset=["growth", "x"])
        self.growth, self.saving = (
            pwt.pivot(index="year", columns="isocode", values=v) for v in ("growth", "x")
        )
        self.start = np.log(pwt.groupby("isocode")["rgdpl"].first()).to_numpy()
        self.rho, self.since, self.errors = rho, since, errors

    def __str__(self):
        return f"rho={self.rho}, from {self.since}, {self.errors}"

    def simulate(self, rng):
        shocks, x = (self.growth - self.growth.mean()).to_numpy(), self.saving.to_numpy()
        seen = ~np.isnan(shocks)
        if self.errors == "random signs":  # keeps each country's calm and wild years
            errors = np.nan_to_num(shocks) * rng.choice([-1, 1], shocks.shape)
        else:  # keeps each country's skewness
            errors = np.column_stack([rng.choice(own[~np.isnan(own)], len(own)) for own in shocks.T])
        y, effects = np.empty(x.shape), (1 - self.rho) * self.start + self.growth.mean().to_numpy()
        for t in range(len(y)):
            y[t] = (
                self.rho * (y[t - 1] if t else self.start) + SLOPE * np.nan_to_num(x[t]) + effects + errors[t]
            )
        time, entity = np.nonzero(seen)
        return pd.DataFrame({"id": entity, "t": time, "y": y[seen], "x": x[seen]})


def fits(design, reps, seed, **options):
    """Each sample's fit, and whether it drew a warning."""
    formula = "y ~ lag(y)" + " + x" * (design.x is not None)
    for rep in range(reps):
        data = design.simulate(np.random.default_rng((seed, rep)))
        model = uif.panel(formula, data, entity="id", time="t", time_effects=design.time_effects)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = model.fit(**options)
        yield fit, bool(caught)


def interval(fit, name, truth):
    low, high = fit.conf_int().loc[name]
    return 100 * (low <= truth <= high), high - low


def narrowest_named(design, reps, seed, width):
    """The width and the name of the narrowest named estimator that covers.

    To save time, one is given up once its coverage is three standard errors below 90%. One that is wider
    than the default after 20 samples cannot set a limit for it, and is taken to cover if it has in 16.
    """
    found = {}
    for name, options in NAMED.items():
        misses, widths = 0, []
        for count, (fit, _) in enumerate(fits(design, reps, seed, **options), start=1):
            covers, length = interval(fit, "lag(y)", design.rho)
            misses, widths = misses + (not covers), [*widths, length]
            if misses > min(0.1 * reps, 0.1 * count + 3 * np.sqrt(0.09 * count) + 1):
                break
            if count == reps or (count == 20 and np.median(widths) > 1.05 * width and misses <= 4):
                found[name] = np.median(widths)
                break
    return min(((length, name) for name, length in found.items()), default=(np.nan, "none"))


def grid_row(design, reps, seed):
    results = np.array(
        [(*interval(fit, "lag(y)", design.rho), 100 * w) for fit, w in fits(design, reps, seed)]
    )
    width = np.median(results[:, 1])
    named, name = narrowest_named(design, reps, seed, width)
    return {
        "(rho, N, T)": str(design),
        "covers %": results[:, 0].mean(),
        "width": width,
        "narrowest": name,
        "ratio": width / named,
        "warned %": results[:, 2].mean(),
    }


def robust_row(design, reps, seed):
    results = []
    for fit, is_warned in fits(design, reps, seed):
        own = dict(zip(("rho %", "width"), interval(fit, "lag(y)", design.rho))) | {
            "warned %": 100 * is_warned
        }
        if design.x is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", uif.InferenceWarning)
                low, high = fit.long_run_effects().loc["x", ["lower", "upper"]]
            own |= dict(zip(("x %", "x width"), interval(fit, "x", SLOPE)))
            own["long run %"] = 100 * (low <= SLOPE / (1 - design.rho) <= high)
        results.append(own)
    frame = pd.DataFrame(results)
    row = {name: values.median() if "width" in name else values.mean() for name, values in frame.items()}
    if getattr(design, "periods", 4) >= 4:
        pooled = [
            interval(f, "lag(y)", design.rho) for f, _ in fits(design, reps // 5, seed, method="within")
        ]
        row |= {"jackknife %": np.mean(pooled, axis=0)[0], "its width": np.median(pooled, axis=0)[1]}
    return {"design": str(design)} | row


def tests_row(design, reps, seed):
    row = {"design": str(design)}
    for method in ("auto", "iv"):
        pvalues = [
            (f.serial_test().pvalue, f.overid_test().pvalue)
            for f, _ in fits(design, reps, seed, method=method)
        ]
        row |= dict(
            zip((f"{method} AR(2) %", f"{method} Hansen %"), 100 * np.mean(np.less(pvalues, 0.05), axis=0))
        )
    return row


GRID = [Design(rho, n, t) for rho, t, n in product((0.3, 0.6, 0.9), (4, 7, 12, 30), (50, 500, 5000))]
ROBUST = [
    Design(0.6, 1000, 3),
    Design(0.9, 20, 30),
    *(Design(0.8, 300, 6, start=start) for start in ("zero", "mean")),
    *(Design(0.8, 300, 6, effects=effects) for effects in (0, 10)),
    *(Design(0.8, 300, 6, errors=errors) for errors in ("skewed", "arch", "entities", "falling")),
    Design(1, 200, 10, start="zero", effects=0),
    Design(0.8, 300, 10, time_effects=True, unbalanced=True),
    Design(0.6, 300, 6, x=0.9),
    Design(0.6, 300, 6, x=0.5, feedback=0.4),
    Design(0.6, 300, 4, x=0.9, feedback=0.1),
]
TESTS = [
    *(Design(*shape) for shape in ((0.3, 100, 12), (0.6, 500, 7), (0.9, 500, 8))),
    Design(0.6, 300, 7, errors="rising", x=0.5, time_effects=True),
    *(Design(0.6, 500, 7, moving_average=theta) for theta in (0.3, -0.3)),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--table", choices=("grid", "robust", "real", "tests"), default="grid")
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    tables = {"grid": (grid_row, GRID), "robust": (robust_row, ROBUST), "tests": (tests_row, TESTS)}
    if options.table == "real":
        if options.data is None:
            parser.error("--table real needs --data")
        cases = [(0.95, 1960, "random signs"), (0.95, 1990, "resampled"), (0.6, 1990, "random signs")]
        tables["real"] = robust_row, [Countries(options.data, *case) for case in cases]
    run, designs = tables[options.table]
    rows = [run(design, options.reps, seed) for seed, design in enumerate(designs)]
    print(f"{options.reps} samples for each design")
    print(tabulate(rows, "keys", floatfmt=".3f"))


if __name__ == "__main__":
    main()
