"""Size and power of each causality method, in the designs that decide method="auto".

    python benchmarks/causality_methods.py [--reps 1000] [--jobs 1]

Samples have 200 periods. The covariates are unit-variance AR(1) series with coefficient 0.8, the policy
follows a logit in their sum, and the outcome loads on the first of them. Power is the average over a
rise and an equal fall of the outcome. All tests are at 5%; the method that "auto" takes has a star.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal, special
from tabulate import tabulate

import unifinf as uif

NOBS = 200
METHODS = ("khmaladze", "rosenblatt", "bootstrap")
# The logit's intercept, and the effect in standard deviations of the outcome's noise.
POLICIES = {"rare": (-3.0, 0.9), "common": (-0.5, 0.45)}


@dataclass(frozen=True)
class Design:
    name: str
    ncovariates: int = 2
    dummy: bool = False
    threshold: float | None = None  # the outcome is whether it exceeds this
    moment: int | None = None
    spread: float = 0.0  # how much the policy widens the noise, with and without an effect
    leads: range = range(1)
    methods: tuple[str, ...] = METHODS

    @property
    def formula(self):
        return "policy ~ " + " + ".join(f"z{j}" for j in range(self.ncovariates))


DESIGNS = [
    Design("1 covariate", 1),
    Design("2 covariates"),
    Design("3 covariates", 3),
    Design("6 covariates", 6, methods=("khmaladze", "bootstrap")),
    Design("a dummy covariate", dummy=True, methods=("khmaladze", "bootstrap")),
    Design("binary outcome", threshold=-1.56, methods=("khmaladze", "bootstrap")),
    Design("mean", moment=1),
    Design("mean, policy doubles the sd", moment=1, spread=1.0),
    Design("joint test of 8 leads", leads=range(8), methods=("khmaladze", "bootstrap")),
    Design("joint test, binary outcome", threshold=-1.56, leads=range(8), methods=("khmaladze", "bootstrap")),
]


def draw(rng, design, intercept, effect):
    shocks = rng.normal(size=(NOBS + 50, design.ncovariates))
    z = signal.lfilter([0.6], [1, -0.8], shocks, axis=0)[50:]
    if design.dummy:
        z[:, -1] = z[:, -1] > 0
    policy = rng.random(NOBS) < special.expit(intercept + z.sum(axis=1) / design.ncovariates**0.5)
    y = 0.7 * z[:, 0] + effect * policy + (1 + design.spread * policy) * rng.normal(size=NOBS)
    if design.threshold is not None:
        y = y > design.threshold
    return pd.DataFrame(z).add_prefix("z").assign(policy=policy, y=y)


def rejections(design, policy, sign, seed):
    """Whether each method rejects at 5%; None if the sample is refused. `sign` multiplies the effect."""
    intercept, effect = POLICIES[policy]
    rng = np.random.default_rng([seed, sign + 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.InferenceWarning)
        try:
            data = draw(rng, design, intercept, sign * effect)
            model = uif.causality(design.formula, data, outcome="y", leads=design.leads)
            options = {"moment": design.moment, "nsims": 99 if len(design.leads) == 1 else 199, "rng": rng}
            fits = [model.fit(method=method, **options) for method in design.methods]
        except ValueError:
            return None
        return [fit.joint_pvalue <= 0.05 for fit in fits]


def automatic(design):
    """The method that "auto" chooses for the design."""
    data = draw(np.random.default_rng(0), design, 0.0, 0.0)
    return (
        uif.causality(design.formula, data, outcome="y", leads=0).fit(moment=design.moment, nsims=19).method
    )


def rates(pool, design, policy, signs):
    """Each method's rejection rate over one sample for each sign, and the number of samples refused."""
    count = len(signs)
    found = pool.map(rejections, [design] * count, [policy] * count, signs, range(count), chunksize=20)
    ran = [row for row in found if row is not None]
    return dict(zip(design.methods, np.mean(ran, axis=0))), count - len(ran)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000, help="for size; power takes 40%% as many")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="run the designs whose name holds this text")
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for design in (design for design in DESIGNS if options.only in design.name):
            chosen = automatic(design)
            for policy in POLICIES:
                size, refused = rates(pool, design, policy, [0] * options.reps)
                power, more = rates(pool, design, policy, [1, -1] * max(1, options.reps // 5))
                cells = [
                    f"{size[m]:.1%} / {power[m]:.0%}{' *' * (m == chosen)}" if m in size else ""
                    for m in METHODS
                ]
                rows.append([design.name, policy, *cells, refused + more])
    print(tabulate(rows, ["size / power", "policy", *METHODS, "refused"]))


if __name__ == "__main__":
    main()
