"""A regression's choices in words, for summaries and tables."""

from collections.abc import Sequence

from unifinf._checks import listing
from unifinf._typing import Facts
from unifinf.basis.partition import Partition
from unifinf.basis.terms import Term
from unifinf.curves.fit import RegressionFit
from unifinf.inference.hypotheses import bins_words

BASIS_NAMES = {"bspline": "B-spline", "piecewise": "piecewise", "legendre": "Legendre", "wavelet": "wavelet"}
_SELECTORS = {"dpi": "direct plug-in", "rot": "rule of thumb", "binsreg": "binsreg's plug-in"}


def basis_words(term: Term) -> str:
    spec = term.spec
    words = f"{BASIS_NAMES[spec.basis]}, degree {spec.degree}"
    if spec.basis == "legendre":
        return f"{words}, {'no' if spec.transform == 'none' else spec.transform} transform"
    is_rougher = spec.basis == "bspline" and spec.smoothness != spec.degree
    return words + f", smoothness {spec.smoothness}" * is_rougher


def _bins_words(term: Term) -> str:
    spec = term.spec
    if term.is_saturated:
        return f"{bins_words(term.nbins)} (one per value)"
    if not isinstance(spec.knots, str):
        return f"{bins_words(term.nbins)} (knots given)"
    return f"{bins_words(term.nbins)} ({spec.knots}, {_SELECTORS.get(str(spec.nbins), 'given')})"


def term_facts(terms: Sequence[Term]) -> Facts:
    facts = []
    for term in terms:
        of = f" of {term.spec.label}" if len(terms) > 1 else ""
        facts.append((f"Basis{of}", basis_words(term)))
        facts += [(f"Groups{of}", f"{len(term.marginals)} ({term.by})")] * (term.by is not None)
        facts += [(f"Bins{of}", _bins_words(term))] * (term.spec.basis != "legendre")
    return facts


def inference_words(fit: RegressionFit) -> str:
    if fit.small_sample:
        return f"small sample: {fit.dependence.calibration_words}"
    return "large sample, as published: the covariance above, with Gaussian critical values"


def bin_changes(fit: RegressionFit) -> list[str]:
    """Where ties in x changed the bins that were asked for."""
    changes = uncorrected_groups(fit) + [
        f"{name}{term.in_group(group)} {change}."
        for term in fit.terms
        for group, partitions in enumerate(term.partitions)
        for name, bins in zip(term.spec.names, partitions)
        if (change := _change(bins, term.spec.is_automatic))
    ]
    fewer = "The values are too few for as many bins as the selector chose, so there are fewer."
    return changes + [fewer] * fit.is_reduced


def uncorrected_groups(fit: RegressionFit) -> list[str]:
    """The groups that are too small for the bias correction, which the others have."""
    return [
        f"{term.spec.label} has too few distinct values for a bias correction where {term.by} = "
        f"{listing(term.groups[term.sparse_groups])}, so the band there is that of the fit itself."
        for term in fit.center.terms
        if term.groups is not None and term.sparse_groups
    ]


def _change(bins: Partition, automatic: bool) -> str | None:
    if bins.values is not None and (automatic or bins.nbins != bins.asked):
        return f"has only {bins.nbins} distinct values, so each has a bin of its own"
    if bins.nbins < bins.asked:
        return f"has tied values, so knots were merged: {bins.asked} bins became {bins.nbins}"
    return None
