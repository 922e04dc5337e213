"""One small fit of each model, under names of the caller's choosing."""

import numpy as np
import pandas as pd

import unifinf as uif

MODELS = ("series", "binscatter", "panel", "trend", "causality")
# What format 1 could not hold, as functions of the data.
LATER = {
    "quantiles": lambda d: uif.quantreg("y ~ s(x) + w", d).fit("cluster", {"groups": "unit"}, q=[0.3, 0.7]),
    "quantile_dots": lambda d: uif.binscatter("y ~ s(x, nbins=3, degree='auto') + w", d, q=0.6).fit(),
    "logit_dots": lambda d: uif.binscatter("policy ~ s(x) + w", d, family="logit").fit(),
    "poisson": lambda d: uif.glm("np.exp(y) ~ s(x) | year", d, family="poisson", exposure="weight").fit(),
    "varying": lambda d: uif.series("y ~ s(x, nbins='adaptive') + s(x):w", d).fit(),
    "instruments": lambda d: uif.series(
        "y ~ s(x) + w", d.assign(z=d["x"] + d["weight"] / 4), endogenous="x", instruments="z"
    ).fit(),
}
# With a fit whose formula has all that a file must remember of the sample.
STORED = (*MODELS, "statistics", *LATER)


def data(y="y", x="x", w="w", labels=("a", "b")):
    rng, n = np.random.default_rng(0), 240
    frame = pd.DataFrame({x: rng.random(n), w: rng.normal(size=n), "group": rng.choice(labels, n)})
    frame[y] = np.sin(3 * frame[x]) + frame[w] / 2 + rng.normal(size=n)
    frame["unit"], frame["year"] = np.divmod(np.arange(n), 12)
    frame["policy"] = rng.logistic(size=n) < frame[w] - 1
    return frame.assign(date=pd.date_range("1990-01-01", periods=n, freq="MS"), weight=rng.uniform(1, 2, n))


def fit(model, y="y", x="x", w="w", labels=("a", "b")):
    frame = data(y, x, w, labels)
    outcome, (y, x, w) = y, (name if name.isidentifier() else f"Q({name!r})" for name in (y, x, w))
    if model in LATER:
        return LATER[model](frame)
    if model == "series":
        return uif.series(f"{y} ~ s({x}, by=group) + np.tanh({w})", frame, time="date").fit("HAC")
    if model == "binscatter":
        binscatter = uif.binscatter(f"{y} ~ s({x}) + {w} + group", frame, absorb="year", weights="weight")
        return binscatter.fit("cluster", {"groups": "unit"})
    if model == "statistics":
        terms = f"I({w} - {w}.mean()) + weight.rank() + bs(weight * {w}, df=3) + group * policy"
        return uif.series(f"{y} ~ s({x}, nbins=2) + {terms} | year", frame).fit()
    if model == "panel":
        return uif.panel(f"{y} ~ s({x}) + lag({y}) + {w}", frame, entity="unit", time="year").fit()
    if model == "trend":
        return uif.trend(f"{y} ~ {w}", frame, time="date").fit()
    return uif.causality(f"policy ~ {w}", frame, outcome=outcome, leads=range(1, 3), time="date").fit(
        nsims=199
    )


def figures(res):
    """The numbers that a user would publish."""
    if not hasattr(res, "band"):
        return [
            *res.to_frame()[["statistic", "pvalue", "parametric_pvalue"]].to_numpy().ravel(),
            res.joint_pvalue,
        ]
    band = res.band(0, grid=4).to_frame()
    return [*res.params, *res.bse, *band["center"], *band["se"], *np.ravel(res.predict(data()[20:24]))]
