import numpy as np
import pytest
from scipy import integrate, optimize, special
from scipy.stats import qmc

from unifinf.models.causality import null_distribution
from unifinf.models.causality.null_distribution import critical_value, joint_pvalue, rank_pvalues, run_tests
from unifinf.models.causality.orthants import CubeSums, grid_side
from unifinf.models.causality.procedure import Procedure
from unifinf.models.causality.propensity import fit_score
from unifinf.models.causality.transforms import Khmaladze, rosenblatt

# The 95% quantile of the integrated squared Brownian sheet, by dimension.
SHEET_QUANTILES = {2: 0.720, 3: 0.317, 4: 0.141}


def null_design(rng, nobs, ncovariates):
    z = rng.normal(size=(nobs, ncovariates))
    policy = (rng.random(nobs) < special.expit(z[:, 0] - 1)).astype(float)
    exog = np.column_stack([np.ones(nobs), z])
    return fit_score(policy, exog, ["name"] * exog.shape[1], "logit"), z


def quantile_of_weighted_chisquares(weights, constant=0.0):
    """The 95% quantile, by Imhof's inversion formula."""
    u = np.linspace(1e-6, 400 / weights.sum(), 2001)
    angle = np.arctan(np.outer(u, weights)).sum(axis=1) / 2
    decay = np.exp(-np.log1p(np.outer(u, weights) ** 2).sum(axis=1) / 4) / u

    def tail(x):
        return 0.5 + integrate.trapezoid(np.sin(angle - (x - constant) * u / 2) * decay, u) / np.pi

    return optimize.brentq(lambda x: tail(x) - 0.05, 0.05, 1)


@pytest.mark.parametrize("k", SHEET_QUANTILES)
def test_the_reference_quantiles_follow_from_the_karhunen_loeve_series(k):
    line = 1 / ((np.arange(200) + 0.5) * np.pi) ** 2
    weights = np.ones(1)
    for _ in range(k):
        weights = np.sort(np.outer(weights, line).ravel())[-500:]
    found = quantile_of_weighted_chisquares(weights, 0.5**k - weights.sum())
    assert found == pytest.approx(SHEET_QUANTILES[k], abs=0.001)


@pytest.mark.parametrize("k", SHEET_QUANTILES)
def test_simulated_null_of_d_is_that_of_the_brownian_sheet(k):
    # d is a quadratic form in the normal multipliers, so its quantile has no simulation error.
    # Sobol's points keep out the sampling error of the variables.
    nobs = 1024
    variables = special.ndtri(qmc.Sobol(k, seed=k).random(nobs))
    directions = np.linalg.qr(np.column_stack([np.ones(nobs), variables[:, 1:]]))[0]
    cube = rosenblatt(variables)[tuple(range(k))]
    sums = CubeSums(cube, np.full(nobs, nobs**-0.5), grid_side(k))
    process = sums(Khmaladze(directions, cube[:, 0])(np.eye(nobs)))
    weights = np.linalg.eigvalsh(process.T @ process / len(process))
    assert quantile_of_weighted_chisquares(weights) == pytest.approx(SHEET_QUANTILES[k], rel=0.03)


@pytest.mark.parametrize(
    "procedure",
    [
        Procedure("khmaladze", "vm", None),
        Procedure("rosenblatt", "ks", None),
        Procedure("bootstrap", "vm", None),
        Procedure("bootstrap", "vm", 1),
    ],
    ids=str,
)
def test_pvalues_are_uniform_under_the_null(procedure):
    rng = np.random.default_rng(5)
    pvalues = []
    for seed in range(150):
        score, z = null_design(rng, 80, 1)
        pvalues += [run_tests(procedure, score, z, z + rng.normal(size=z.shape), 19, seed).pvalue[0]]
    # Three standard errors of 150 uniform draws.
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.07)
    assert np.mean(np.array(pvalues) <= 0.2) == pytest.approx(0.2, abs=0.1)


def test_rank_pvalues_count_ties_and_the_value_itself():
    assert rank_pvalues(np.array([0.3, 0.1 + 0.2, 0.1, 0.5])).tolist() == [0.75, 0.75, 1, 0.25]


def test_exceeding_the_critical_value_is_a_pvalue_of_five_percent_or_less():
    simulated = np.arange(1.0, 200)
    critical = critical_value(simulated)
    assert rank_pvalues(np.append(critical + 0.5, simulated))[0] <= 0.05
    assert rank_pvalues(np.append(critical, simulated))[0] > 0.05


def test_joint_pvalue_is_sidaks_for_independent_tests_and_free_for_copies():
    statistics = np.random.default_rng(6).random((5, 20_000))
    statistics[:, 0] = [0.98, 0.5, 0.5, 0.5, 0.5]
    assert joint_pvalue(statistics) == pytest.approx(1 - 0.98**5, abs=0.005)
    assert joint_pvalue(statistics[[0, 0, 0]]) == rank_pvalues(statistics[0])[0]


def test_joint_pvalue_is_exact_and_can_be_small_with_more_tests_than_draws():
    statistics = np.random.default_rng(7).chisquare(1, size=(300, 40))
    pvalues = [joint_pvalue(np.roll(statistics, shift, axis=1)) for shift in range(40)]
    assert sorted(pvalues) == pytest.approx(np.arange(1, 41) / 40)


def test_bound_is_never_below_the_simulated_pvalue_nor_above_k_factorial_times_it():
    rng = np.random.default_rng(8)
    score, z = null_design(rng, 100, 2)
    outcomes = rng.normal(size=(100, 4)) + score.policy[:, None] * [0, 0.4, 0.8, 3]
    evidence = run_tests(Procedure("rosenblatt", "vm", None), score, z, outcomes, 199, 0)
    assert np.array_equal(evidence.statistic, evidence.by_ordering.max(axis=1))
    assert (evidence.pvalue < evidence.bound_pvalue + (evidence.bound_pvalue == 1)).all()
    assert (evidence.bound_pvalue <= 6 * evidence.pvalue + 1e-12).all()


@pytest.mark.parametrize(
    ("delay", "progress", "shown"), [(0, True, True), (0, False, False), (60, True, False)]
)
def test_progress_bar_appears_only_when_the_wait_is_long(monkeypatch, capsys, delay, progress, shown):
    monkeypatch.setattr(null_distribution, "PROGRESS_DELAY", delay)
    rng = np.random.default_rng(9)
    score, z = null_design(rng, 50, 1)
    run_tests(Procedure("khmaladze", "vm", None), score, z, rng.normal(size=(50, 1)), 99, 0, progress)
    printed = capsys.readouterr()
    assert ("Simulating the null" in printed.err) == shown
    assert not printed.out
