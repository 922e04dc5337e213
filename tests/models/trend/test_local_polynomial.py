"""Local polynomial fits against weighted least squares."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from unifinf.models.trend.local_polynomial import KERNELS, LocalPolynomial, TimeBlocks, kernel_at

TEXTBOOK = {
    "epanechnikov": lambda u: 3 / 4 * (1 - u**2),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2,
    "triweight": lambda u: 35 / 32 * (1 - u**2) ** 3,
    "tricube": lambda u: 70 / 81 * (1 - abs(u) ** 3) ** 3,
    "triangular": lambda u: 1 - abs(u),
    "uniform": lambda u: 0 * u + 1 / 2,
}


def by_polyfit(times, values, points, bandwidth, kernel="epanechnikov", degree=1, deriv=0):
    fits = []
    for point in points:
        near = abs(times - point) <= bandwidth
        root = np.sqrt(TEXTBOOK[kernel]((times[near] - point) / bandwidth))
        coefficients = np.polynomial.polynomial.polyfit(times[near] - point, values[near], degree, w=root)
        fits.append(coefficients[deriv] * math.factorial(deriv))
    return np.array(fits)


@pytest.fixture
def gappy():
    rng = np.random.default_rng(0)
    keep = rng.random(260) < 0.8
    keep[0], keep[100:140] = True, False
    times = np.flatnonzero(keep)
    return times, 50 + np.sin(times / 30) + rng.standard_normal(len(times))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("degree", "deriv"), [(1, 0), (1, 1), (2, 1), (2, 2), (3, 2)])
def test_every_route_equals_weighted_least_squares(gappy, kernel, degree, deriv):
    times, values = gappy
    points = np.append(times, [3.25, 99.5])
    expected = by_polyfit(times, values, points, 21.5, kernel, degree, deriv)
    local = LocalPolynomial(times, kernel, 21.5, degree, deriv)
    assert_allclose(local.fit_at(values[None], points)[0], expected, atol=1e-10)
    assert_allclose(local.fit_at(values[None], points[-5:])[0], expected[-5:], atol=1e-10)
    assert_allclose(local.weights(points) @ values, expected, atol=1e-10)


@pytest.mark.parametrize("bandwidth", [4.5, 30, 500])
def test_leverage_is_the_diagonal_of_the_weights(gappy, bandwidth):
    times, values = gappy
    local = LocalPolynomial(times, "epanechnikov", bandwidth, counts=1 + times % 3)
    fit, leverage = local.fit_with_leverage(values)
    weights = local.weights(times)
    assert_allclose(fit, weights @ values, atol=1e-10)
    assert_allclose(leverage, weights.diagonal(), atol=1e-10)


def test_counts_act_as_repeated_observations(gappy):
    times, values = gappy
    counts = 1 + times % 3
    fit, _ = LocalPolynomial(times, "biweight", 20, counts=counts).fit_with_leverage(values)
    expected = by_polyfit(np.repeat(times, counts), np.repeat(values, counts), times, 20, "biweight")
    assert_allclose(fit, expected, atol=1e-10)


def test_a_neighbour_of_tiny_weight_still_gives_the_line_through_both():
    times = np.append([0, 50], np.arange(200, 900))
    values = np.random.default_rng(1).standard_normal(len(times))
    fit, leverage = LocalPolynomial(times, "triweight", 50.001).fit_with_leverage(values)
    assert_allclose(fit[:2], values[:2], atol=1e-9)
    assert_allclose(leverage[:2], 1)


def test_a_window_with_too_few_observations_gives_nan(gappy):
    times, values = gappy
    fit = LocalPolynomial(times, "epanechnikov", 10).fit_at(values[None], np.arange(250.0))[0]
    in_reach = np.array([np.sum(abs(times - point) < 10) for point in range(250)])
    assert np.array_equal(np.isnan(fit), in_reach < 2)
    assert np.isnan(fit).any()


def test_rounding_does_not_move_the_edge_of_the_window():
    assert 0.29 * 100 < 29
    assert kernel_at("uniform", np.array([29 / (0.29 * 100), 30 / 29])).tolist() == [1, 0]


def test_blocks_skip_empty_runs():
    blocks = TimeBlocks.of(np.array([0, 1, 2, 7, 9]), 3)
    assert blocks.numbers.tolist() == [0, 2, 3]
    assert blocks.means(np.array([1.0, 2, 6, 4, 5])).tolist() == [3, 4, 5]
