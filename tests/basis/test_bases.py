import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

from unifinf.basis import partition
from unifinf.basis.family import GroupedBasis
from unifinf.basis.legendre import Legendre
from unifinf.basis.line import Piecewise, Spline
from unifinf.basis.marginal import SortedValues
from unifinf.basis.product import TensorProduct
from unifinf.basis.wavelet import Wavelet

KNOTS = np.array([1, 1.3, 2, 2.001, 3.5, 4])
X = np.random.default_rng(0).uniform(1, 4, 200)


def matrix(line, x, deriv=0):
    return GroupedBasis([TensorProduct([line])]).matrix(x[None], None, (deriv,)).toarray()


@pytest.mark.parametrize(("degree", "smoothness"), [(d, s) for d in (0, 1, 2, 3, 6) for s in range(d + 1)])
def test_splines_equal_scipys(degree, smoothness):
    sequence = np.repeat(KNOTS, [degree + 1, *[degree + 1 - smoothness] * 4, degree + 1])
    theirs = BSpline(sequence, np.eye(len(sequence) - degree - 1), degree)
    for deriv in range(min(degree, 3) + 1):
        assert_allclose(
            matrix(Spline(KNOTS, degree, smoothness), X, deriv), theirs(X, deriv), rtol=1e-9, atol=1e-9
        )


def test_a_point_on_a_knot_belongs_to_the_bin_on_its_left():
    assert matrix(Spline(KNOTS, 0, 0), KNOTS).argmax(axis=1).tolist() == [0, 0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("transform", "function"),
    [
        ("rank", lambda x: 2 * np.interp(x, np.sort(X), np.arange(1, 201) / 200) - 1),
        ("affine", lambda x: 2 * (x - X.min()) / np.ptp(X) - 1),
        ("normal", lambda x: 2 * stats.norm.cdf(x, X.mean(), X.std(ddof=1)) - 1),
        ("lognormal", lambda x: 2 * stats.norm.cdf(np.log(x), np.log(X).mean(), np.log(X).std(ddof=1)) - 1),
        ("none", lambda x: x),
    ],
)
def test_legendre(transform, function):
    line, x = Legendre(SortedValues("x", X), 4, transform), np.linspace(1.2, 3.8, 15)
    assert_allclose(matrix(line, x), legendre.legvander(function(x), 4) @ line.to_public, atol=1e-9)
    for deriv in () if transform == "rank" else (1, 2, 3):
        slope = (matrix(line, x + 1e-5, deriv - 1) - matrix(line, x - 1e-5, deriv - 1)) / 2e-5
        assert_allclose(matrix(line, x, deriv), slope, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "line", [Piecewise(KNOTS, 2), *(Wavelet(np.linspace(1, 4, 17), degree) for degree in (1, 2, 3))], ids=repr
)
def test_polynomials_up_to_the_degree_are_reproduced(line):
    values = matrix(line, X)
    assert_allclose(values @ line.constant, 1, atol=1e-9)
    errors = [
        np.abs(values @ np.linalg.lstsq(values, X**k, rcond=None)[0] - X**k).max()
        for k in (line.degree, line.degree + 1)
    ]
    assert errors[0] < 1e-6 < 1e-5 < errors[1]


@pytest.mark.parametrize("seed", range(20))
def test_quantile_knots_equal_numpys(seed):
    rng = np.random.default_rng(seed)
    x, nbins = rng.normal(size=rng.choice([64, 96, 101])), int(rng.choice([2, 4, 8, 16]))
    expected = np.quantile(x, np.arange(nbins + 1) / nbins, method="averaged_inverted_cdf")
    assert_allclose(partition.quantile(SortedValues("x", x), nbins).knots, expected)


@pytest.mark.parametrize("seed", range(20))
def test_ties_never_leave_a_bin_empty(seed):
    rng = np.random.default_rng(seed)
    x = rng.poisson(rng.uniform(0.5, 6), 120).astype(float)
    knots = partition.quantile(SortedValues("x", x), int(rng.integers(2, 40))).knots
    assert (np.diff(knots) > 0).all()
    assert np.bincount(np.searchsorted(knots[1:-1], x), minlength=len(knots) - 1).min() > 0
