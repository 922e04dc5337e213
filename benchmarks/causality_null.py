"""The simulated null of the Rosenblatt statistic d, beside its limit and Angrist and Kuersteiner's Table 2.

    python benchmarks/causality_null.py [--reps 20] [--jobs 1]

Each replication draws a sample of independent normal variables and simulates the null as a fit does,
on the fit's own grid. The draws of all samples and orderings are pooled.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import special
from tabulate import tabulate

from unifinf.models.causality.orthants import grid_side
from unifinf.models.causality.procedure import Procedure
from unifinf.models.causality.propensity import fit_score
from unifinf.models.causality.statistic import LeadStatistic

NOBS = 2000
DRAWS = 3000
# The 95% quantile of the integrated squared Brownian sheet, and the one printed in Table 2.
REFERENCE = {2: (0.720, 0.58862), 3: (0.317, 0.26808), 4: (0.141, 0.12482)}


def simulate(k, seed):
    """Draws of d under the null, with a row for each ordering of the k variables."""
    rng = np.random.default_rng([k, seed])
    covariates = rng.normal(size=(NOBS, k - 1))
    policy = (rng.random(NOBS) < special.expit(covariates[:, 0] - 1)).astype(float)
    score = fit_score(policy, np.column_stack([np.ones(NOBS), covariates]), ["z"] * k, "logit")
    statistic = LeadStatistic(Procedure("rosenblatt", "vm", None), score, covariates, rng.normal(size=NOBS))
    return np.hstack([statistic(rng.normal(size=(NOBS, 100))) for _ in range(DRAWS // 100)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for k, (exact, printed) in REFERENCE.items():
            found = np.quantile(list(pool.map(simulate, [k] * options.reps, range(options.reps))), 0.95)
            rows.append([k, grid_side(k) ** k, found, exact, f"{found / exact - 1:+.1%}", printed])
    print(tabulate(rows, ["k", "grid points", "simulated", "exact", "difference", "Table 2"], floatfmt=".3f"))


if __name__ == "__main__":
    main()
