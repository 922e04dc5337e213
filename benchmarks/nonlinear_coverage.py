"""Default 95% bands for quantiles, probabilities and counts, beside binsreg's.

    python benchmarks/nonlinear_coverage.py [--reps 500] [--jobs 2] [--methods default binsreg]
                                            [--only NAME ...] [--log FILE]

A width is the median over samples of a band's median width, in the outcome's units. With --log each case is
appended to a file as it ends.
"""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nonlinear_designs import CASES, QUANTILES, Case, case
from replicate import options, replicate, show
from statsmodels.tools.sm_exceptions import MissingDataError

import unifinf as uif

NSIMS = 1000
BINSGLM = {"logit": ("Binomial", "Logit"), "probit": ("Binomial", "Probit"), "poisson": ("Poisson", "Log")}


def scored(name: str, band: pd.DataFrame, truth: Any) -> dict[str, float]:
    covers = ((band["lower"] <= truth) & (truth <= band["upper"])).all()
    return {f"{name} covers": 100.0 * covers, f"{name} width": (band["upper"] - band["lower"]).median()}


def ours(source: Case, data: pd.DataFrame) -> dict[str, float]:
    if source.family is not None:
        band = uif.glm("y ~ s(x)", data, family=source.family).fit(**source.fit).band(nsims=NSIMS).to_frame()
        return scored("mean", band, source.truth(band.index.to_numpy())) | outside(source, band)
    fan, found = uif.quantreg("y ~ s(x)", data).fit(q=QUANTILES, **source.fit), {}
    for q in QUANTILES:
        band = fan.band(q=q, nsims=NSIMS).to_frame()
        found |= scored(str(q), band, source.truth(band.index.to_numpy(), q))
    band = fan.band(nsims=NSIMS).to_frame()
    found |= scored(
        "joint", band, np.concatenate([source.truth(band.loc[q].index.to_numpy(), q) for q in fan])
    )
    x = (band := fan.band(q=(0.9, 0.1), nsims=NSIMS).to_frame()).index.to_numpy()
    return found | scored("gap", band, source.truth(x, 0.9) - source.truth(x, 0.1))


def outside(source: Case, band: pd.DataFrame) -> dict[str, float]:
    highest = np.inf if source.family == "poisson" else 1
    return {"leaves range": 100.0 * ((band["lower"] <= 0).any() or (band["upper"] > highest).any())}


def binsreg_band(source: Case, data: pd.DataFrame, q: float | None, **settings: Any) -> pd.DataFrame:
    """With its own bins. It has no HAC errors."""
    import binsreg

    settings |= {"cb": (3, 3), "nsims": NSIMS, "simsseed": 1, "noplot": True, "cluster": data.get("g")}
    with contextlib.redirect_stdout(io.StringIO()):
        if source.family is None:
            fit = binsreg.binsqreg(data["y"], data["x"], quantile=q, dfcheck=(1, 1), **settings)
        else:
            dist, link = BINSGLM[source.family]
            fit = binsreg.binsglm(data["y"], data["x"], dist=dist, link=link, dfcheck=(1, 1), **settings)
    if fit.data_plot[0].cb is None and "masspoints" not in settings:
        return binsreg_band(source, data, q, masspoints="off")  # on a heaped x it must be told to go on
    band = fit.data_plot[0].cb.dropna(subset=["cb_l"]).astype({"x": float}).set_index("x")
    return band.rename(columns={"cb_l": "lower", "cb_r": "upper"})


def theirs(source: Case, data: pd.DataFrame) -> dict[str, float]:
    found = {}
    try:
        if source.family is not None:
            band = binsreg_band(source, data, None)
            return scored("mean", band, source.truth(band.index.to_numpy())) | outside(source, band)
        for q in QUANTILES:
            band = binsreg_band(source, data, q)
            found |= scored(str(q), band, source.truth(band.index.to_numpy(), q))
    except (AttributeError, IndexError, ValueError, MissingDataError):
        return {"no band": 100}
    return found


def trial(name: tuple[str, str], method: str, rng: np.random.Generator) -> dict[str, float]:
    source = case(*name)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = (ours if method == "default" else theirs)(source, source.draw(rng))
    warned = any(issubclass(each.category, uif.UnifinfWarning) for each in said)
    return {"no band": 0} | found | {"warns": 100.0 * warned}


def main() -> None:
    parser = options(__doc__, reps=500)
    parser.add_argument("--methods", nargs="*", default=["default", "binsreg"])
    parser.add_argument("--only", nargs="*", help="models, populations or kinds of sample, by name")
    parser.add_argument("--log", type=Path)
    arguments = parser.parse_args()
    for name in (each for each in CASES if not arguments.only or {*arguments.only} & {*each}):
        cells = [(name, method) for method in arguments.methods]
        trials = replicate(trial, cells, arguments.reps, arguments.jobs, ", ".join(name))
        how = {column: "median" if "width" in column else "mean" for column in trials.columns}
        table = trials.groupby(level=1, sort=False).agg(how)
        show(f"{', '.join(name)}: {arguments.reps:,} samples", table)
        if arguments.log:
            with arguments.log.open("a") as file:
                file.write(table.assign(case=", ".join(name)).reset_index().to_json(orient="records") + "\n")


if __name__ == "__main__":
    main()
