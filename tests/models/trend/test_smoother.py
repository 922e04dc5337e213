"""The smoother's bias correction, and its variance from blocks of periods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from unifinf.models.trend.local_polynomial import LocalPolynomial
from unifinf.models.trend.smoother import Smoother


def test_the_corrections_remove_the_bias_of_curvature():
    periods = np.arange(400)
    smoother, parabola = Smoother(periods, "epanechnikov", 60), (periods[None] / 400) ** 2
    errors = [abs(smoother.fit(parabola, periods, corrected=c) - parabola)[0, 100:300].max() for c in (0, 1)]
    assert errors[1] < errors[0] / 1000
    assert_allclose(smoother.fit(parabola, periods, 1, corrected=True)[0], 2 * periods / 400**2, atol=1e-12)


@pytest.mark.parametrize("deriv", [0, 1])
def test_blocks_of_a_long_series_give_nearly_the_exact_variance(deriv):
    periods = np.flatnonzero(np.random.default_rng(2).random(30_000) < 0.9)
    periods -= periods[0]
    smoother, points = Smoother(periods, "epanechnikov", 900), np.array([0, 400.5, 15_000, periods[-1]])
    assert smoother.blocks.width > 20
    exact = LocalPolynomial(periods, "epanechnikov", 900, 1, deriv).weights(points).power(2).sum(axis=1)
    blocked = smoother.block_weights(points, deriv).power(2) @ (1 / smoother.blocks.counts)
    assert_allclose(blocked, np.ravel(exact), rtol=5e-3)
