"""Dots can be fitted where no curve can. These say why, as the dots may then mean nothing."""

from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import Collinear, CorrectionUnidentified, Unidentified
from unifinf.rows.problem import Problem

_ARTEFACT = "The dots differ only through where the bins cut x, so neither they nor the band show its effect."


def why_uncorrected(error: CorrectionUnidentified) -> str:
    if isinstance(error.__cause__, Collinear):
        return f"{error.__cause__} {_ARTEFACT}"
    return (
        "The bins hold too few distinct values for the curve, so the band is that of the dots' own fit, "
        f"without bias correction. {error.__cause__}"
    )


def absorbed_variable(problem: Problem) -> list[str]:
    """For a fit that tries no curve: a note if fixed effects leave not even a line in x."""
    if problem.effects is None:
        return []
    line = problem.terms[0].with_degree(1, 1, "bspline")
    try:
        LeastSquares().fit(problem, [line.binned([1] * len(line.marginals))])
    except Unidentified as error:
        return [f"{error} {_ARTEFACT}"] * isinstance(error, Collinear)
    return []
