"""nbins="adaptive": the bins and the band of Chen, Christensen and Kankanala (2024), without instruments.

The bins double up to a limit. The choice is the fewest whose fit is within noise of every finer one
(Lepski's method), and the critical value allows for that choice and for the bias that remains.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf._linalg import covariance_root, inverse_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.pooling import pooled
from unifinf.curves.imse import Counts, allowed_bins, binned, fewest_bins
from unifinf.curves.prediction import Held, TermPrediction
from unifinf.curves.solution import Solution
from unifinf.estimators.estimate import Estimator
from unifinf.exceptions import Unidentified
from unifinf.inference.simulation import DEFAULT_SEED
from unifinf.rows.problem import Problem

_DRAWS = 1000


class AdaptiveChoice(NamedTuple):
    nbins: int  # in every group
    allowance: float  # what the band adds to the critical value of that one fit, in standard errors


def adaptive_choice(
    estimator: Estimator,
    problem: Problem,
    dependence: Dependence,
    counts: Counts,
    number: int,
    small_sample: bool,
) -> AdaptiveChoice:
    """For one term, with the others on their `counts`."""
    term = problem.terms[number]
    if term.ndim > 1 or term.spec.basis == "wavelet":
        raise ValueError(
            f"nbins='adaptive' is for splines in one variable, unlike {term.spec.label}. Leave nbins out."
        )
    ladder, finest = _finest_fit(estimator, problem, counts, number)
    if small_sample:  # on one or two bins the allowance is too small for a kink that the choice cannot see
        fewest = min(fewest_bins(term), ladder[max(len(ladder) - 2, 0)])
        ladder = [nbins for nbins in ladder if nbins >= fewest]
    dependence = dependence.settled(lambda: finest.estimate)
    cov = dependence.published(finest.estimate)
    if small_sample and dependence.pools(term):
        sampling = dependence.calibrated(finest.estimate)
        pooling = pooled(sampling, dependence, finest.estimate, finest.terms, number).pooling
        cov = cov if pooling is None else (cov + pooling.cov) / 2
    # Each fit is a projection of the finest, so one covariance serves them all.
    root, loadings = covariance_root(cov), _loadings(finest, number, ladder)
    values = [each @ finest.estimate.coefficients for each in loadings]
    return lepski(ladder, term, values, [each @ root for each in loadings], small_sample)


def _finest_fit(
    estimator: Estimator, problem: Problem, counts: Counts, number: int
) -> tuple[list[int], Solution]:
    """1, 2, 4, ... bins, to the last whose K coefficients have K sqrt(log K) v <= 10 sqrt(n), and its fit."""
    term = problem.terms[number]
    n = min(marginal.size for (marginal,) in term.marginals)
    most = 10 * math.sqrt(n) / max(1, (0.1 * math.log(n)) ** 4)
    ladder = [1]
    while (size := _size(term, 2 * ladder[-1])) * math.sqrt(math.log(size)) <= most:
        if allowed_bins(term, 2 * ladder[-1]) < 2 * ladder[-1]:
            break
        ladder.append(2 * ladder[-1])
    while True:
        own = [ladder[-1]] * len(term.marginals)
        terms = binned(problem.terms, [own if k == number else each for k, each in enumerate(counts)])
        try:
            return ladder, Solution(problem, terms, estimator.fit(problem, terms))
        except Unidentified:
            if len(ladder) == 1:
                raise
            ladder.pop()


def _size(term: Term, nbins: int) -> int:
    smoothness = term.spec.smoothness or 0
    return (term.degree + 1 - smoothness) * nbins + smoothness


def _loadings(finest: Solution, number: int, ladder: Sequence[int]) -> list[Array]:
    """For each number of bins, its fit at points in every finest bin, from the finest coefficients."""
    term, estimate = finest.terms[number], finest.estimate
    groups, inside = range(len(term.marginals)), (np.arange(term.degree + 1) + 0.5) / (term.degree + 1)
    points = [
        np.unique(np.r_[knots[[0, -1]], (knots[:-1, None] + np.diff(knots)[:, None] * inside).ravel()])[None]
        for knots in (bins.knots for (bins,) in term.partitions)
    ]
    held = Held(np.tile(finest.problem.scaling.means, (len(groups), 1)))
    prediction = TermPrediction(finest, number, held)
    at_points = np.vstack([prediction.at(x, (0,), group).toarray() for group, x in zip(groups, points)])
    x, by = np.hstack(points), np.repeat(groups, [each.shape[1] for each in points])
    own, fine = estimate.layout.columns(number), term.family.matrix(x, by, (0,))
    nested = linalg.cho_factor((fine.T @ fine).toarray())
    found = []
    for nbins in ladder:
        coarse = term.binned([nbins] * len(groups)).family.matrix(x, by, (0,))
        span = np.zeros((estimate.layout.size, coarse.shape[1]))
        span[own] = linalg.cho_solve(nested, (fine.T @ coarse).toarray())
        span = np.hstack([span, np.delete(np.eye(len(span)), own, axis=1)])
        root = span @ inverse_root(span.T @ estimate.hessian @ span)
        found.append(at_points @ root @ (root.T @ estimate.hessian))
    return found


def lepski(
    ladder: Sequence[int], term: Term, values: list[Array], errors: list[Array], over_all: bool
) -> AdaptiveChoice:
    """Procedures 1 and 2 of the paper. `errors` turn standard normal draws into each fit's error.

    With `over_all` the critical value holds every fit, and not only those below the last two.
    """
    if len(ladder) == 1:
        return AdaptiveChoice(ladder[0], 0.0)
    draws = np.random.default_rng(DEFAULT_SEED).standard_normal((errors[0].shape[1], _DRAWS))
    paths = [(each @ draws).astype(np.float32) for each in errors]
    sds = [np.linalg.norm(each, axis=1) + 1e-30 for each in errors]
    distances, noise = np.zeros(len(ladder)), np.zeros(_DRAWS)
    for j, k in itertools.combinations(range(len(ladder)), 2):
        sd = np.linalg.norm(errors[j] - errors[k], axis=1) + 1e-3 * sds[k]  # the fits may coincide
        distances[j] = max(distances[j], np.max(np.abs(values[j] - values[k]) / sd))
        noise = np.maximum(noise, _largest(paths[j] - paths[k], sd))
    most = _size(term, ladder[-1])
    theta = float(np.quantile(noise, 1 - min(0.5, math.sqrt(math.log(most) / most))))
    smallest, last = int(np.argmax(distances <= 1.1 * theta)), len(ladder) - 2
    chosen, largest = min(smallest, last), [_largest(*each) for each in zip(paths, sds)]
    rivals = largest[:last] if smallest < last and not over_all else largest
    for_choice = np.quantile(np.max(rivals, axis=0), 0.95) - np.quantile(largest[chosen], 0.95)
    for_bias = theta * math.log(max(math.log(_size(term, ladder[chosen])), 1))
    return AdaptiveChoice(ladder[chosen], float(for_choice + for_bias))


def _largest(paths: Array, sd: Array) -> Array:
    return (np.abs(paths) / sd[:, None].astype(np.float32)).max(axis=0)
