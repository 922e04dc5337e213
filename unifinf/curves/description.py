"""A regression's choices in words, for summaries and tables."""

from collections.abc import Sequence

from unifinf.basis.partition import Partition
from unifinf.basis.terms import Term
from unifinf.covariance.calibrated import calibration_words
from unifinf.covariance.published import Covariance
from unifinf.curves.fit import Regression
from unifinf.inference.hypotheses import bins_words

BASES = {"bspline": "B-spline", "piecewise": "piecewise", "legendre": "Legendre", "wavelet": "wavelet"}
_SELECTORS = {"dpi": "direct plug-in", "rot": "rule of thumb", "binsreg": "binsreg's plug-in"}
_CORRECTIONS = {"least_squares": "least squares", "plugin": "plug-in"}


def basis_words(term: Term) -> str:
    spec = term.spec
    words = f"{BASES[spec.basis]}, degree {spec.degree}"
    if spec.basis == "legendre":
        return f"{words}, {'no' if spec.transform == 'none' else spec.transform} transform"
    return (
        f"{words}, smoothness {spec.smoothness}"
        if spec.basis == "bspline" and spec.smoothness != spec.degree
        else words
    )


def _bins_words(term: Term) -> str:
    spec = term.spec
    if term.is_saturated:
        return f"{bins_words(term.nbins)} (one per value)"
    if not isinstance(spec.knots, str):
        return f"{bins_words(term.nbins)} (knots given)"
    return f"{bins_words(term.nbins)} ({spec.knots}, {_SELECTORS.get(str(spec.nbins), 'given')})"


def term_facts(terms: Sequence[Term]) -> list[tuple[str, str]]:
    facts = []
    for term in terms:
        of = f" of {term.spec.label}" if len(terms) > 1 else ""
        facts.append((f"Basis{of}", basis_words(term)))
        facts += [(f"Groups{of}", f"{len(term.marginals)} ({term.by})")] * (term.by is not None)
        facts += [(f"Bins{of}", _bins_words(term))] * (term.spec.basis != "legendre")
    return facts


def covariance_facts(covariance: Covariance) -> list[tuple[str, str]]:
    facts = [("Covariance Type", covariance.kind)]
    groups = ", ".join(f"{count:,} ({name})" for name, count in covariance.clusters)
    if groups:
        facts.append(("Clusters" if covariance.kind == "cluster" else "Lags Within", groups))
    if covariance.weights is not None:
        options = covariance.options
        kernel = options.kernel.title() if isinstance(options.kernel, str) else "own kernel"
        facts.append(
            ("Lags", f"{covariance.lags} ({kernel}, {'automatic' if options.maxlags is None else 'given'})")
        )
    return facts


def correction_words(regression: Regression) -> str:
    method = regression.method
    if not regression.is_corrected:
        return "none"
    if method.curve is not None:
        return f"spline of degree {method.curve[0]}, smoothness {method.curve[1]}"
    return _CORRECTIONS.get(str(method.correction), "higher order")


def inference_words(covariance: Covariance, small_sample: bool) -> str:
    if small_sample:
        return f"small sample: {calibration_words(covariance)}"
    return "large sample, as published: the covariance above, with Gaussian critical values"


def bin_changes(terms: Sequence[Term]) -> list[str]:
    """Where ties in x changed the bins that were asked for."""
    return [
        f"{name}{term.in_group(group)} {change}."
        for term in terms
        for group, partitions in enumerate(term.partitions)
        for name, bins in zip(term.spec.names, partitions)
        if (change := _change(bins, term.spec.is_automatic))
    ]


def _change(bins: Partition, automatic: bool) -> str | None:
    if bins.values is not None and (automatic or bins.nbins != bins.asked):
        return f"has only {bins.nbins} distinct values, so each has a bin of its own"
    if bins.nbins < bins.asked:
        return f"has tied values, so knots were merged: {bins.asked} bins became {bins.nbins}"
    return None
