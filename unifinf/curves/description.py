"""A regression's choices in words, for summaries and tables."""

from collections.abc import Sequence

from unifinf._checks import listing
from unifinf._typing import Facts
from unifinf.basis.partition import Partition
from unifinf.basis.terms import Term
from unifinf.curves.fit import RegressionFit, SeriesFit
from unifinf.inference.hypotheses import bins_words

BASIS_NAMES = {"bspline": "B-spline", "piecewise": "piecewise", "legendre": "Legendre", "wavelet": "wavelet"}
_SELECTORS = {
    "auto": "automatic",
    "adaptive": "adaptive",
    "dpi": "direct plug-in",
    "rot": "rule of thumb",
    "binsreg": "binsreg's plug-in",
}


def basis_words(term: Term) -> str:
    spec = term.spec
    words = f"{BASIS_NAMES[spec.basis]}, degree {spec.degree}" + " (automatic)" * spec.chooses_degree
    if spec.basis == "legendre":
        return f"{words}, {'no' if spec.transform == 'none' else spec.transform} transform"
    is_rougher = spec.basis == "bspline" and spec.smoothness != spec.degree
    return words + f", smoothness {spec.smoothness}" * is_rougher


def chosen_bins_words(term: Term) -> str:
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
        facts += [(f"Bins{of}", chosen_bins_words(term))] * (term.spec.basis != "legendre")
    return facts


def inference_words(fit: RegressionFit) -> str:
    if not fit.small_sample:
        return "large sample, as published: the covariance above, with normal critical values"
    pooling = ", pooled with neighbours in x" * any(map(fit.dependence.pools, fit.terms))
    return f"small sample: {fit.dependence.calibration_words}{pooling}"


def bin_changes(fit: RegressionFit) -> list[str]:
    """Where ties in x changed the bins that were asked for."""
    changes = uncorrected_groups(fit) + [
        f"{name}{term.in_group(group)} {change}."
        for term in fit.terms
        for group, partitions in enumerate(term.partitions)
        for name, bins in zip(term.spec.names, partitions)
        if not _is_left_to_us(term, fit) and (change := _change(bins, term.spec.is_automatic))
    ]
    fewer = "The values are too few for as many bins as the selector chose, so there are fewer."
    is_asked = any(term.spec.is_automatic and not _is_left_to_us(term, fit) for term in fit.terms)
    return changes + [fewer] * (fit.is_reduced and is_asked)


def _is_left_to_us(term: Term, fit: RegressionFit) -> bool:
    """Then no number of bins was asked for, and the summary's is all there is to say."""
    return fit.small_sample and term.spec.is_left_to_us


def remaining_misfit(fit: SeriesFit) -> list[str]:
    """The curves that need more bins than the rows allow."""
    found = [
        (term, group)
        for term, counts, needed in zip(fit.terms, fit.counts, fit.choice.needed)
        for group, (count, least) in enumerate(zip(counts or (), needed or ()))
        if least > max(count, 2)
    ]
    if not found:
        return []
    (term, group), others = found[0], ", among others," * (len(found) > 1)
    return [
        f"{term.spec.label}{term.in_group(group)}{others} turns more sharply than a spline on these rows can "
        f"follow, so its band may miss it: if it jumps, put a knot there with basis='piecewise', and if "
        f"{term.spec.names[0]} has few values, give each its own mean with degree=0. Rows that repeat or "
        "cluster can look like this too, and need cov_type='cluster'."
    ]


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
