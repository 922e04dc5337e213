"""The bin selector's working, for users."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from unifinf._typing import CovKwds, DataLike, Facts, Orders, TermName
from unifinf.covariance.options import CovType
from unifinf.curves.description import basis_words
from unifinf.curves.held import term_number
from unifinf.curves.imse import Selector
from unifinf.estimators.least_squares import LeastSquares
from unifinf.inference.evaluation import orders
from unifinf.models.series.model import SeriesOLS
from unifinf.report.summary import Summarized, Summary, Table, number


@dataclass(frozen=True, repr=False)
class BinSelection(Summarized):
    """The bins that minimize the integrated mean squared error (IMSE), by two methods.

    With J bins along each of d variables, degree p and derivative v, the IMSE is
    ``bias * J**(-2 * (p + 1 - v)) + variance * J**(d + 2 * v) / n``, with x scaled to [0, 1]. With
    ``s(x, by=g)``, each attribute is a dict by group.

    Attributes
    ----------
    rot, dpi : int
        The bins by the rule of thumb, and by the direct plug-in.
    rot_bias, rot_variance, dpi_bias, dpi_variance : float
        The constants that each method estimates.
    effective_nobs : int
        The n above: the smallest of the numbers of rows, distinct values of x and clusters.
    """

    rot: int | dict[Hashable, int]
    dpi: int | dict[Hashable, int]
    rot_bias: float | dict[Hashable, float]
    rot_variance: float | dict[Hashable, float]
    dpi_bias: float | dict[Hashable, float]
    dpi_variance: float | dict[Hashable, float]
    effective_nobs: int | dict[Hashable, int]
    _facts: Facts

    def summary(self) -> Summary:
        """The two choices and their constants, as a table.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> text = uif.select_nbins("income ~ s(age)", voters).summary().as_text()
        """
        rows = []
        for method, name in (("rot", "rule of thumb"), ("dpi", "direct plug-in")):
            names = (method, f"{method}_bias", f"{method}_variance", "effective_nobs")
            columns = [getattr(self, each) for each in names]
            by_group = columns if isinstance(self.rot, dict) else [{None: value} for value in columns]
            for group in by_group[0]:
                nbins, bias, variance, n = (values[group] for values in by_group)
                label = name if group is None else f"{name}, {group}"
                rows.append([label, str(nbins), number(bias), number(variance), f"{n:,}"])
        header = ["", "bins", "bias constant", "variance constant", "effective n"]
        return Summary("Bin Selection", self._facts, [Table(header, rows)])


def select_nbins(
    formula: str,
    data: DataLike,
    *,
    deriv: int | Orders = 0,
    term: TermName = None,
    cov_type: CovType = "HC1",
    cov_kwds: CovKwds = None,
    **options: Any,
) -> BinSelection:
    """Choose the number of bins for a smooth term, and show the working.

    Parameters
    ----------
    formula : str
        As in :func:`series`. For the dots of a binscatter, write ``s(x, degree=0)``.
    data : DataFrame or dict
    deriv : int or tuple of int
        The derivative whose error is to be small.
    term : str or int, optional
        Which smooth term. Needed only if there are several.
    cov_type, cov_kwds
        As in :meth:`SeriesOLS.fit`. The plug-in's variance constant uses them.
    **options
        The options of :func:`series`, such as ``weights`` and ``absorb``.

    Returns
    -------
    BinSelection

    References
    ----------
    Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
    Microeconomics.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> voters = sm.datasets.anes96.load_pandas().data
    >>> uif.select_nbins("income ~ s(age, degree=0)", voters).dpi
    14
    """
    if options.keys() & {"endogenous", "instruments"}:
        raise ValueError(
            "These selectors are for least squares. With instruments, see series(...).fit().nbins."
        )
    prepared, dependence = SeriesOLS.from_formula(formula, data, **options)._prepared(cov_type, cov_kwds)
    terms = prepared.problem.terms
    which = term_number(terms, term)
    chosen, derivs = terms[which], [(0,) * each.ndim for each in terms]
    derivs[which] = orders(deriv, chosen.ndim)
    if not chosen.spec.is_automatic:
        raise ValueError(
            f"{chosen.spec.label} has no bins to choose. Use a basis with bins, and leave nbins and "
            "the knots out."
        )
    if sum(derivs[which]) > chosen.degree:
        raise ValueError(
            f"deriv={deriv!r} is above the degree of {chosen.spec.label}, {chosen.degree}. Raise the degree."
        )
    if sum(derivs[which]) > max(derivs[which]):
        raise ValueError(
            f"Bins cannot be chosen for the mixed derivative {deriv!r}. Choose them for one variable's."
        )
    selector = Selector(LeastSquares(), prepared.problem, dependence, derivs)
    rot, dpi = selector.rot[which], selector.dpi[which]
    values: list[list[Any]] = [[c.nbins for c in rot], [c.nbins for c in dpi]]
    values += [
        [float(getattr(c, name)) for c in choices] for choices in (rot, dpi) for name in ("bias", "variance")
    ]
    values.append([selector.effective_size(chosen, group) for group in range(len(rot))])
    facts = [*prepared.facts(), ("Term", chosen.spec.label), ("Derivative", str(deriv))]
    facts.append(("Basis", basis_words(chosen)))
    if chosen.binned([choice.nbins for choice in dpi]).is_saturated:
        facts.append(("In a Fit", "one bin for each distinct value, as they are few"))
    columns: list[Any] = list(map(chosen.by_group, values))
    return BinSelection(*columns, _facts=facts + selector.dependence.facts())  # type: ignore[misc]
