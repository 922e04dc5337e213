"""The band and the tests of every model that has a curve."""

from collections.abc import Mapping

import pandas as pd

from unifinf._hints import hinted
from unifinf._typing import At, Grid, Group, KnownCurve, Orders, Reference, Seed, TermName, Trim
from unifinf.curves.grid_columns import warn_of_unread
from unifinf.inference import hypotheses
from unifinf.inference.band import Band, make_band
from unifinf.inference.curve import Curve
from unifinf.inference.evaluation import Request, evaluate, orders
from unifinf.inference.hypotheses import Alternative, CurveTest, Shape, Simulation, shape_derivatives
from unifinf.inference.nulls import NullModel, parametric
from unifinf.inference.simulation import DEFAULT_NSIMS, DEFAULT_SEED, Norm
from unifinf.inference.turning import Extremum, TurningPoint, turning_point
from unifinf.inference.wild import BandMethod
from unifinf.models.curve_plots import CurvePlots


class CurveMethods(CurvePlots):
    """The part of results that has bands, tests and plots. A model supplies `_curve`."""

    def _curve_to_test(self, term: TermName, at: At, deriv: Orders) -> Curve:
        """The curve on which the shape or the form of a derivative is tested."""
        return self._curve(term, at)

    def _read_grid(self, grid: Grid, at: At, term: TermName) -> tuple[Grid, At]:
        """The grid and `at`, once the names of the grid's columns have been read."""
        if isinstance(grid, pd.DataFrame | Mapping):
            warn_of_unread(grid, self._curve(term, at))
        return grid, at

    def _labels(self) -> list[str]:
        """The names of the curves, one for each smooth term."""
        return [self._curve(None, "mean").label]

    def _flatness_pvalues(self) -> dict[str, float]:
        """The default rows of tests in a side-by-side table."""
        labels = self._labels()
        if len(labels) == 1:
            return {"Curve is flat (p-value)": self.sup_t_test(reference="mean").pvalue}
        return {
            f"{label} is flat (p-value)": self.sup_t_test(term=label, reference="mean").pvalue
            for label in labels
        }

    @hinted
    def band(
        self,
        term: TermName = None,
        *,
        deriv: int | Orders = 0,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        at: At = "mean",
        reference: Reference = None,
        group: Group = None,
        method: BandMethod = "gaussian",
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> Band:
        """A confidence band that covers the whole curve at once.

        Parameters
        ----------
        term : str or int, optional
            Which smooth term, as ``"s(x)"``, ``"x"`` or its position. Needed only if there are several.
        deriv : int or tuple of int
            The order of the derivative; one order for each variable of a surface.
        alpha : float
            One less the confidence level.
        grid : array_like or int, optional
            The points, with one column per variable, or their number. By default they span the observed
            range, with equally many in each bin. A frame is read by name, as in ``predict``: for
            ``s(np.log(inc))`` it may hold ``inc``, and a control with one value is held there.
        trim : float or pair of floats
            The share of the sample to leave out of the band, half at each end; or the shares to leave out
            below and above. The fit uses all rows.
        at : {"mean", "median", "zero"} or dict
            Where the other regressors are held. Those that a dict leaves out are at their means. With
            ``"median"``, a factor is at its most common level.
        reference : value of x or "mean", optional
            Give the band for the curve less its value there, or less its sample average.
        group : label or pair of labels, optional
            With ``s(x, by=g)``: one group's curve, or the first group's less the second's. By default
            the band covers all the groups' curves at once.
        method : {"gaussian", "wild"}
            Simulate the critical value from the estimate's Gaussian limit, or by a wild bootstrap. That gives
            a random sign to the residuals of each row or cluster; with HAC errors, of each block of periods.
        nsims : int
            The number of draws behind the critical value.
        rng : int, numpy.random.Generator or None
            The seed. The default is fixed, so that a script prints the same numbers on each run.

        Returns
        -------
        Band

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
        with multi-stage samples.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> band = res.band(grid=[25, 45, 75])
        >>> print(band.to_frame()[["center", "lower", "upper"]].round(1))
              center  lower  upper
        age
        25.0    14.3   12.5   16.0
        45.0    18.0   17.1   18.8
        75.0    14.1   12.7   15.4
        """
        grid, at = self._read_grid(grid, at, term)
        evaluation = evaluate(self._curve(term, at), Request(deriv, grid, trim, reference, group))
        return make_band(evaluation, alpha, nsims, rng, method)

    @hinted
    def sup_t_test(
        self,
        null: KnownCurve = 0,
        *,
        alternative: Alternative = "two-sided",
        term: TermName = None,
        norm: Norm = "sup",
        deriv: int | Orders = 0,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        at: At = "mean",
        reference: Reference = None,
        group: Group = None,
        method: BandMethod = "gaussian",
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> CurveTest:
        """Test that the curve, or a derivative, equals a given function everywhere.

        The two-sided test rejects exactly when the band with the same options misses the null.

        Parameters
        ----------
        null : float or callable
            A number, or a function with one argument per variable.
        alternative : {"two-sided", "larger", "smaller"}
            With ``"larger"``, that the curve is above the null somewhere.
        norm : {"sup", "l2"}
            Measure the studentized distance by its largest value, or by its root mean square.
        term, deriv, alpha, grid, trim, at, reference, group, method, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        CurveTest

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.
        Li, J., Liao, Z. and Gao, M. (2020). Uniform nonparametric inference for time series using Stata.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> bool(res.sup_t_test(reference="mean").reject)  # the curve is not flat
        True
        """
        grid, at = self._read_grid(grid, at, term)
        request = Request(deriv, grid, trim, reference, group)
        simulation = Simulation(norm, alpha, nsims, rng, method)
        return hypotheses.sup_t_test(self._curve(term, at), request, simulation, null, alternative)

    @hinted
    def shape_test(
        self,
        shape: Shape,
        *,
        term: TermName = None,
        norm: Norm = "sup",
        deriv: int | Orders = 0,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        at: At = "mean",
        reference: Reference = None,
        group: Group = None,
        method: BandMethod = "gaussian",
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> CurveTest:
        """Test that the curve has a shape everywhere. A small p-value is evidence against the shape.

        Parameters
        ----------
        shape : {"increasing", "decreasing", "convex", "concave", "positive", "negative"}
            The null, in its weak sense: a flat curve is increasing. A surface must have the shape along
            each variable, unless `deriv` picks one.
        deriv : int or tuple of int
            With ``"positive"`` and ``"negative"``, the derivative whose sign is tested.
        norm : {"sup", "l2"}
            Measure the studentized violation by its largest value, or by its root mean square.
        term, alpha, grid, trim, at, reference, group, method, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        CurveTest

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> bool(res.shape_test("increasing").reject)  # income falls with age somewhere
        True
        """
        grid, at = self._read_grid(grid, at, term)
        request = Request(deriv, grid, trim, reference, group)
        simulation = Simulation(norm, alpha, nsims, rng, method)
        tested = shape_derivatives(shape, deriv, len(self._curve(term, at).axes()))[0]
        return hypotheses.shape_test(self._curve_to_test(term, at, tested), request, simulation, shape)

    @hinted
    def spec_test(
        self,
        spec: NullModel = "linear",
        *,
        term: TermName = None,
        norm: Norm = "sup",
        deriv: int | Orders = 0,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        at: At = "mean",
        reference: Reference = None,
        group: Group = None,
        method: BandMethod = "gaussian",
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> CurveTest:
        """Test that the curve has a parametric form.

        With ``small_sample=True`` the test allows for the estimation of the parametric fit.

        Parameters
        ----------
        spec : str, int, statsmodels results or callable
            ``"constant"``, ``"linear"``, ``"quadratic"`` or ``"cubic"``; the degree of a polynomial; a
            right-hand side such as ``"np.log(x)"``; a fitted statsmodels model; or a known function.
        deriv : int or tuple of int
            Compare this derivative of the two curves.
        norm : {"sup", "l2"}
            Measure the studentized distance by its largest value, or by its root mean square.
        term, alpha, grid, trim, at, reference, group, method, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        CurveTest

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> [bool(res.spec_test(form).reject) for form in ("linear", "cubic")]
        [True, False]
        """
        grid, at = self._read_grid(grid, at, term)
        request = Request(deriv, grid, trim, reference, group)
        simulation = Simulation(norm, alpha, nsims, rng, method)
        curve = self._curve_to_test(term, at, orders(deriv, len(self._curve(term, at).axes())))
        return hypotheses.spec_test(curve, request, simulation, parametric(spec, curve))

    @hinted
    def compare_groups(
        self,
        term: TermName = None,
        *,
        norm: Norm = "sup",
        deriv: int | Orders = 0,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        at: At = "mean",
        reference: Reference = None,
        method: BandMethod = "gaussian",
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> CurveTest:
        """Test that the curves of ``s(x, by=g)`` are all the same, where their ranges overlap.

        With a `reference` or ``deriv=1``, the null is that they are parallel.

        Parameters
        ----------
        norm : {"sup", "l2"}
            Measure each pair's studentized difference by its largest value, or by its root mean square.
        term, deriv, alpha, grid, trim, at, reference, method, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        CurveTest
            The joint test. Its ``pairs`` has each pair, with a p-value adjusted for their number.

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age, by=educ >= 5)", voters).fit()
        >>> bool(res.compare_groups().reject)
        True
        """
        grid, at = self._read_grid(grid, at, term)
        request, simulation = (
            Request(deriv, grid, trim, reference),
            Simulation(norm, alpha, nsims, rng, method),
        )
        return hypotheses.compare_groups(self._curve(term, at), request, simulation)

    @hinted
    def turning_point(
        self,
        kind: Extremum = "max",
        *,
        term: TermName = None,
        trim: Trim = 0,
        at: At = "mean",
        group: Group = None,
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> TurningPoint:
        """Where the curve peaks, and whether it is hump-shaped (or U-shaped) at all.

        The test asks for a significant rise followed by a significant fall. Unlike the test on a quadratic
        regression, it is not fooled by a curve that only levels off.

        Parameters
        ----------
        kind : {"max", "min"}
        trim : float or pair of floats
            As in :meth:`band`. The maximum is then that of the range which is left.
        group : label or pair of labels, optional
            With ``s(x, by=g)``: one group's curve, or the first group's less the second's.
        term, at, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        TurningPoint

        References
        ----------
        Simonsohn, U. (2018). Two lines: a valid alternative to the invalid testing of U-shaped relationships
        with quadratic regressions.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(0, 10, 2000)
        >>> res = uif.series("y ~ s(x)", {"x": x, "y": rng.normal(size=2000) - (x - 4) ** 2}).fit()
        >>> peak = res.turning_point("max")
        >>> round(peak.estimate), peak.pvalue < 0.001
        (4, True)
        """
        return turning_point(self._curve(term, at), Request(trim=trim, group=group), kind, nsims, rng)
