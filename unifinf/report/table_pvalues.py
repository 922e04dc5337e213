"""The rows of tests in a side-by-side table."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from unifinf.report.names import plain
from unifinf.report.summary import pvalue


def pvalue_rows(fits: list[Any], headings: list[str], tests: Any, digits: int) -> list[list[str]]:
    """A row for each test: its label, and a p-value or a blank for each fit."""
    if not (tests is None or isinstance(tests, Mapping)):
        raise TypeError(f"tests must be a dict of tests by their labels, not {type(tests).__name__}.")
    rows = []
    for name, test in (_flatness(fits) if tests is None else tests).items():
        where = f"tests[{name!r}]"
        found = _applied(test, fits, headings, where) if callable(test) else _listed(test, len(fits), where)
        rows.append([str(name), *("" if f is None else pvalue(_pvalue_of(f, where), digits) for f in found)])
    return rows


def _flatness(fits: list[Any]) -> dict[str, list[float | None]]:
    by_fit: list[dict[str, float]] = [
        fit._flatness_pvalues() if hasattr(fit, "_flatness_pvalues") else {} for fit in fits
    ]
    by_fit = [{plain(name): value for name, value in found.items()} for found in by_fit]
    return {name: [each.get(name) for each in by_fit] for found in by_fit for name in found}


def _listed(test: Any, count: int, where: str) -> list[Any]:
    found = list(test) if np.iterable(test) and not hasattr(test, "pvalue") else [test]
    if len(found) != count:
        raise ValueError(
            f"{where} needs one entry for each of the {count} fits, in a list where None leaves a blank, "
            "or a function of a fit."
        )
    return found


def _applied(test: Callable[[Any], Any], fits: list[Any], headings: list[str], where: str) -> list[Any]:
    found, lacking = [], []
    for fit, heading in zip(fits, headings):
        try:
            found.append(test(fit))
        except (AttributeError, ValueError) as error:
            if not _has_no_such_test(fit, error):
                raise ValueError(
                    f"{where} failed on column {heading}: {error}\nTo leave a column out, give a list with "
                    "a test or None for each."
                ) from error
            found.append(None)
            lacking.append(error)
    if len(lacking) == len(fits):
        raise ValueError(f"{where} applies to none of the fits: {lacking[0]}") from lacking[0]
    return found


def _has_no_such_test(fit: Any, error: Exception) -> bool:
    """Whether the fit lacks the method, or the curve that the method is about."""
    if isinstance(error, AttributeError):
        # statsmodels wraps its results.
        return error.obj is fit or error.obj is getattr(fit, "_results", fit)
    if not hasattr(fit, "_labels") or fit._labels():
        return False
    try:
        fit._curve(None, "mean")
    except ValueError as no_curve:
        return error.args == no_curve.args
    return False


def _pvalue_of(test: Any, where: str) -> float:
    value = np.ravel(getattr(test, "pvalue", test))
    if value.shape != (1,) or value.dtype.kind not in "fiu":
        raise TypeError(f"{where} must give one p-value, or a test that has one, for each fit; not {test!r}.")
    if not (0 <= value[0] <= 1 or math.isnan(value[0])):
        raise ValueError(f"{where} has {value[0]:g}, which is not a p-value.")
    return float(value[0])
