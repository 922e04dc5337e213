"""The null distribution by simulation, and p-values for each lead and for all of them together."""

import copy
from collections.abc import Iterator

import numpy as np

from unifinf._checks import check_size
from unifinf._typing import Array, Seed
from unifinf.inference.simulation import MAX_NSIMS
from unifinf.models.causality.procedure import LeadTests, Procedure
from unifinf.models.causality.propensity import PropensityScore
from unifinf.models.causality.statistic import LeadStatistic

# Seconds of work before a progress bar appears.
PROGRESS_DELAY = 3.0

# Draws are taken in blocks of about _BLOCK_ELEMENTS numbers, with 8 to _BLOCK_DRAWS draws in each.
_BLOCK_ELEMENTS = 2**21
_BLOCK_DRAWS = 128


def require_room(nsims: int, ntests: int) -> None:
    """The joint p-value holds four arrays with every test's draws."""
    if nsims > MAX_NSIMS:
        raise ValueError(f"nsims={nsims:,} is above the limit of {MAX_NSIMS:,}. Ask for fewer draws.")
    what = f"nsims={nsims:,} for {ntests:,} test{'s' * (ntests > 1)}"
    check_size(what, 4 * nsims * ntests, "Ask for fewer draws or fewer leads.")


def run_tests(
    procedure: Procedure,
    score: PropensityScore,
    covariates: Array,
    outcomes: Array,
    nsims: int,
    rng: Seed,
    progress: bool = False,
) -> LeadTests:
    """Test each column of `outcomes`, on the periods in which it is not NaN.

    Every column uses the same simulated innovations, period by period. That preserves the dependence
    between the tests, and makes a lead's result the same whichever others are tested with it.
    """
    from tqdm import tqdm

    ntests = outcomes.shape[1]
    generator = np.random.default_rng(np.random.default_rng(rng).integers(2**63))
    observed = score.standardize(score.policy[:, None])
    maxima = np.empty((ntests, 1 + nsims))  # over the orderings: the observed statistic, then the draws
    by_ordering, exceedances = [], np.zeros(ntests)
    options = {"desc": "Simulating the null", "unit": "draw", "leave": False, "miniters": 0}
    with tqdm(total=ntests * nsims, delay=PROGRESS_DELAY, disable=not progress, **options) as bar:
        for test, outcome in enumerate(outcomes.T):
            statistic = LeadStatistic(procedure, score, covariates, outcome, lambda: bar.update(0))
            by_ordering.append(statistic(observed)[:, 0])
            drawn = [by_ordering[-1].max(keepdims=True)]
            for block in _null_innovations(procedure, score, nsims, copy.deepcopy(generator)):
                values = statistic(block)
                drawn.append(values.max(axis=0))
                exceedances[test] += (values >= _just_below(drawn[0])).sum()
                bar.update(block.shape[1])
            maxima[test] = np.concatenate(drawn)
    return LeadTests(
        statistic=maxima[:, 0],
        pvalue=np.array([rank_pvalues(row)[0] for row in maxima]),
        critical_value=np.array([critical_value(row[1:]) for row in maxima]),
        joint_pvalue=joint_pvalue(maxima),
        orderings=statistic.orderings,
        by_ordering=np.array(by_ordering),
        bound_pvalue=np.minimum(1, (len(by_ordering[0]) + exceedances) / (1 + nsims)),
    )


def rank_pvalues(values: Array) -> Array:
    """Each value's p-value among them all: the share that are at least as large, itself included."""
    return (len(values) - np.searchsorted(np.sort(values), _just_below(values))) / len(values)


def critical_value(simulated: Array) -> float:
    """The value that a statistic must exceed for its p-value to be at most 5%."""
    allowed = (len(simulated) + 1) // 20
    return float(np.sort(simulated)[-allowed]) if allowed else np.inf


def joint_pvalue(statistics: Array) -> float:
    """The p-value of the smallest p-value over all tests.

    `statistics` has a row for each test. Its first column is observed, and the others are draws. The result
    is the share of columns whose smallest p-value is at most the first's. Ties, which are common at the
    least possible p-value, go to the statistic that is larger relative to its row's mean. So many tests can
    still give a small joint p-value.
    """
    shares = np.array([rank_pvalues(row) for row in statistics])
    smallest = shares.min(axis=0)
    relative = statistics / np.maximum(statistics.mean(axis=1, keepdims=True), np.finfo(float).tiny)
    size = np.where(shares == smallest, relative, 0).max(axis=0)
    tied = (smallest == smallest[0]) & (size >= _just_below(size[0]))
    return float(np.mean((smallest < smallest[0]) | tied))


def _just_below(statistics: Array) -> Array:
    # With discrete data a draw can tie with the observed statistic; rounding must not break the tie.
    return statistics * (1 - 1e-9)


def _null_innovations(
    procedure: Procedure, score: PropensityScore, nsims: int, generator: np.random.Generator
) -> Iterator[Array]:
    """Blocks of standardised innovations drawn under the null, with one column per draw.

    They come from policies redrawn from the score, or are standard normal multipliers as in Angrist and
    Kuersteiner (2004, equation 10).
    """
    nobs = len(score.policy)
    step = int(np.clip(_BLOCK_ELEMENTS // nobs, 8, _BLOCK_DRAWS))
    for start in range(0, nsims, step):
        shape = (min(step, nsims - start), nobs)
        if procedure.redraws_policy:
            yield score.standardize((generator.random(shape) < score.probability).T)
        else:
            yield generator.standard_normal(shape).T
