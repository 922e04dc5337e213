"""The statistics against loops that transcribe the paper's equations, symbol for symbol."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from unifinf.models.causality.orthants import CubeSums, grid_side, orthant_indicators
from unifinf.models.causality.procedure import Procedure
from unifinf.models.causality.propensity import fit_score
from unifinf.models.causality.statistic import LeadStatistic
from unifinf.models.causality.transforms import Khmaladze, rosenblatt


class Paper:
    """A small sample, with the score and its gradient in the paper's own parameters."""

    def __init__(self, link="logit", ncovariates=1, ties=False, n=40):
        rng = np.random.default_rng(4)
        self.n, self.link = n, link
        self.z = rng.normal(size=(n, ncovariates)) * 3 + 1
        self.D = (self.z[:, 0] / 3 + rng.logistic(size=n) > 0.8).astype(float)
        self.y = self.z[:, 0] / 3 + self.D + rng.normal(size=n)
        if ties:
            self.y = self.y.round()
        self.U = np.column_stack([self.y, self.z])
        self.X = sm.add_constant(self.z)
        fit = (sm.Logit if link == "logit" else sm.Probit)(self.D, self.X).fit(disp=False)
        self.p = fit.predict()
        self.h = self.p * (1 - self.p)
        self.dp = fit.model.pdf(self.X @ fit.params)[:, None] * self.X

    def transformed(self, scan):
        """The bracket of equation 9 for each t, with C as in equation 25; zero for a trimmed t."""
        n, result = self.n, np.zeros(self.n)
        for t in range(n):
            C, tail, count = 0, 0, 0
            for s in range(n):
                if scan[s] > scan[t]:
                    lbar = self.dp[s] / self.h[s]
                    C += np.outer(lbar, lbar) * self.h[s] / n
                    tail += lbar * (self.D[s] - self.p[s]) / n
                    count += 1
            if count >= self.X.shape[1] and self.dp[t] @ np.linalg.solve(C, self.dp[t]) / n <= self.h[t]:
                result[t] = self.D[t] - self.p[t] - self.dp[t] @ np.linalg.solve(C, tail)
        return result

    def rosenblatt(self, order):
        """The recursions of section 4.2."""
        U = self.U[:, order]
        n, k = U.shape
        scaled = U / U.std(axis=0) / (10 * n ** (-1 / (2 + k)))
        w = np.zeros((n, k))
        for t, j in itertools.product(range(n), range(k)):
            top = bottom = 0.0
            for s in range(n):
                kernel = np.exp(-sum((scaled[t, i] - scaled[s, i]) ** 2 for i in range(j)) / 2)
                top += (U[s, j] <= U[t, j]) * kernel
                bottom += kernel
            w[t, j] = top / bottom
        return w

    def package(self, method, statistic="vm", moment=None):
        score = fit_score(self.D, self.X, ["name"] * self.X.shape[1], self.link)
        lead = LeadStatistic(Procedure(method, statistic, moment), score, self.z, self.y)
        return lead.orderings, lead(score.standardize(self.D[:, None]))[:, 0]


def norms(process):
    return {"vm": np.mean(np.square(process)), "ks": np.max(np.abs(process))}


@pytest.mark.parametrize(
    "options", [{}, {"link": "probit"}, {"ncovariates": 2}, {"ties": True}], ids=lambda options: str(options)
)
def test_khmaladze_statistic_is_equation_9(options):
    paper = Paper(**options)
    marks = paper.transformed(paper.y)
    assert np.count_nonzero(marks) > 30
    W = [sum(marks[t] for t in range(paper.n) if (paper.U[t] <= v).all()) / paper.n**0.5 for v in paper.U]
    for statistic, expected in norms(W).items():
        assert paper.package("khmaladze", statistic)[1] == pytest.approx([expected], rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"link": "probit", "ncovariates": 2}], ids=["k=2", "k=3"])
def test_rosenblatt_statistics_are_equations_12_to_14(options):
    paper = Paper(**options)
    k = paper.U.shape[1]
    side = grid_side(k)
    grid = np.array(list(itertools.product((np.arange(side) + 0.5) / side, repeat=k)))
    found = {name: dict(zip(*paper.package("rosenblatt", name))) for name in ("vm", "ks")}
    assert sorted(found["vm"]) == list(itertools.permutations(range(k)))
    for order in found["vm"]:
        w = paper.rosenblatt(order)
        np.testing.assert_allclose(rosenblatt(paper.U)[order], w, atol=1e-12)
        marks = paper.transformed(w[:, 0]) / np.sqrt(paper.h)
        B = sum(marks[t] * (w[t] <= grid).all(axis=1) for t in range(paper.n)) / paper.n**0.5
        for name, expected in norms(B).items():
            assert found[name][order] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("moment", [None, 1, 2])
def test_bootstrap_statistic_is_the_process_of_section_3_over_its_scale(moment):
    paper = Paper(ncovariates=2)
    if moment is None:
        phi = [(v >= paper.U).all(axis=1).astype(float) for v in paper.U]
    else:
        power = sm.OLS(sm.OLS(paper.y, paper.X).fit().resid ** moment, paper.X).fit().resid
        phi = [power * (paper.z <= v).all(axis=1) for v in paper.z]
    surprise = paper.D - paper.p
    V = np.array([surprise @ f for f in phi])
    variance = np.mean([surprise**2 @ sm.WLS(f, paper.X, paper.h).fit().resid ** 2 for f in phi])
    for statistic, expected in norms(V / variance**0.5).items():
        assert paper.package("bootstrap", statistic, moment)[1] == pytest.approx([expected], rel=1e-7)


def test_bootstrap_treats_the_two_values_of_a_binary_outcome_alike():
    paper = Paper()
    paper.y = (paper.y > -1).astype(float)
    statistic = paper.package("bootstrap")[1]
    phi = [(paper.y - paper.y.mean()) * (paper.z[:, 0] <= v) for v in paper.z[:, 0]]
    surprise = paper.D - paper.p
    variance = np.mean([surprise**2 @ sm.WLS(f, paper.X, paper.h).fit().resid ** 2 for f in phi])
    assert statistic == pytest.approx([np.mean([(surprise @ f) ** 2 for f in phi]) / variance])
    paper.y = 1 - paper.y
    assert paper.package("bootstrap")[1] == pytest.approx(statistic)


def test_transform_removes_the_directions_and_leaves_uncorrelated_surprises():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(60, 3)))[0]
    transform = Khmaladze(directions, rng.normal(size=60))
    np.testing.assert_allclose(transform(directions), 0, atol=1e-10)
    matrix = transform(np.eye(60))[transform.kept]
    covariance = matrix @ matrix.T
    np.testing.assert_allclose(covariance - np.diag(np.diag(covariance)), 0, atol=1e-10)
    assert 1 <= np.diag(covariance).min() <= np.diag(covariance).max() <= 2


def test_transform_refuses_to_trim_every_row():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 3)))[0]
    with pytest.raises(ValueError, match="method='bootstrap'"):
        Khmaladze(directions, np.repeat([0.0, 1.0], [18, 2]))


def test_rosenblatt_approaches_the_known_transform_of_independent_normals():
    variables = np.random.default_rng(1).normal(size=(1500, 2))
    assert np.abs(rosenblatt(variables)[1, 0] - stats.norm.cdf(variables[:, ::-1])).max() < 0.05


def test_cube_sums_know_each_rows_mean_square():
    rng = np.random.default_rng(2)
    sums = CubeSums(rng.random((30, 3)), rng.normal(size=30), side=5)
    np.testing.assert_allclose(sums.mean_square, (sums(np.eye(30)) ** 2).mean(axis=0))


def test_a_long_sample_is_evaluated_at_points_that_represent_it():
    rng = np.random.default_rng(3)
    variables = rng.normal(size=(3000, 2))
    indicators = orthant_indicators(variables)
    assert indicators.shape == (3000, 1000)
    assert indicators.mean() == pytest.approx(1 / 4, abs=0.015)
    shuffle = rng.permutation(3000)
    assert np.array_equal(orthant_indicators(variables[shuffle]), indicators[shuffle])
