"""The four functions that formulas add to patsy's, so that help() and the manual can describe them."""

from collections.abc import Sequence
from typing import NoReturn

from numpy.typing import ArrayLike


def _only_in_a_formula(name: str) -> TypeError:
    return TypeError(f"{name}() has a meaning only inside the text of a formula, as in 'y ~ s(x) + lag(w)'.")


def s(
    *variables: ArrayLike,
    basis: str = "bspline",
    degree: int | str = 3,
    smoothness: int | None = None,
    nbins: int | Sequence[int] | str = "auto",
    knots: str | ArrayLike = "quantile",
    transform: str = "rank",
    by: ArrayLike | None = None,
) -> NoReturn:
    """In a formula: a curve of unknown shape in one variable, or a surface in two or three.

    The term carries the intercept. ``s(x):d`` is the effect of a numeric d as a curve in x.

    Parameters
    ----------
    *variables
        Columns or expressions, such as ``np.log(income)`` or ``lag(y)``.
    basis : {"bspline", "piecewise", "legendre", "wavelet"}
        A smooth spline; a separate polynomial in each bin; one polynomial, as in tssreg; or wavelets.
    degree : int or "auto"
        Of the polynomials. The default is 0 in a binscatter, 5 for Legendre and 1 for wavelets. ``"auto"``
        chooses it for the `nbins` that you give.
    smoothness : int, optional
        The number of continuity constraints at each knot, from 0 to `degree`, which is the default.
    nbins : int, one for each variable, or {"auto", "adaptive", "dpi", "rot", "binsreg"}
        ``"auto"`` gives enough bins for a band that covers, and ``"adaptive"`` a wider band for curves that
        may be rough. The last three minimise the squared error of the fit, as binsreg and lspartition do.
    knots : {"quantile", "uniform"} or array_like
        Bins of equal counts, of equal lengths, or with these edges between them.
    transform : {"rank", "affine", "normal", "lognormal", "none"}
        For Legendre polynomials, how x is brought into [-1, 1].
    by : optional
        A variable of groups, each of which gets its own curve.

    References
    ----------
    Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied Microeconomics.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> uif.series("foodexp ~ s(income, degree=1, knots=[800, 1200])", engel).fit().nbins
    3
    """
    raise _only_in_a_formula("s")


def lag(x: ArrayLike, k: int | range = 1) -> NoReturn:
    """In a formula: x as it was k periods earlier, in the same entity.

    It goes by the value of time, not by the order of the rows, so it is missing after a gap.

    Parameters
    ----------
    x
        A column or an expression.
    k : int or range
        ``lag(x, range(1, 5))`` is four terms.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> firms = sm.datasets.grunfeld.load_pandas().data
    >>> uif.series("invest ~ s(value) + lag(value)", firms, entity="firm", time="year").fit().nobs
    209
    """
    raise _only_in_a_formula("lag")


def lead(x: ArrayLike, k: int | range = 1) -> NoReturn:
    """In a formula: x as it will be k periods later, in the same entity.

    Parameters
    ----------
    x, k
        As in :func:`lag`.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> us = sm.datasets.macrodata.load_pandas().data
    >>> uif.series("lead(infl, 4) ~ s(unemp)", us).fit("HAC").nobs
    199
    """
    raise _only_in_a_formula("lead")


def diff(x: ArrayLike, k: int = 1) -> NoReturn:
    """In a formula: the change in x over k periods, which is ``x - lag(x, k)``.

    Parameters
    ----------
    x, k
        As in :func:`lag`.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> us = sm.datasets.macrodata.load_pandas().data
    >>> uif.series("diff(unemp) ~ s(diff(np.log(realgdp)))", us).fit("HAC").nobs
    202
    """
    raise _only_in_a_formula("diff")
