"""What a side-by-side table reads from a fit: its column, and its p-values."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from unifinf.report.names import as_label, plain
from unifinf.report.other_packages import foreign_column
from unifinf.report.summary import Column, pvalue


def column_of(fit: object) -> Column:
    """A fit's column, with each Q('name') written as the bare name unless two rows would then clash."""
    column = fit._column() if hasattr(fit, "_column") else foreign_column(fit)
    codes = column.coefficients.index
    counts = Counter(map(plain, codes))
    # Q("a:b") and the interaction a:b are different regressors.
    names = {code: plain(code) if counts[plain(code)] == 1 else code for code in codes}
    return replace(
        column,
        outcome=plain(column.outcome),
        coefficients=column.coefficients.rename(index=names),
        hidden=tuple(names.get(code, code) for code in column.hidden),
    )


def pvalue_rows(
    fits: list[object], headings: list[str], tests: Mapping[str, object] | None, digits: int
) -> list[list[str]]:
    """A row for each test: its label, and a p-value or a blank for each fit."""
    if not (tests is None or isinstance(tests, Mapping)):
        raise TypeError(f"tests must be a dict of tests by their labels, not {type(tests).__name__}.")
    rows = []
    for name, test in (_flatness_tests(fits) if tests is None else tests).items():
        where = f"tests[{name!r}]"
        found = _run_on(test, fits, headings, where) if callable(test) else _as_list(test, len(fits), where)
        rows.append(
            [as_label(name), *("" if f is None else pvalue(_pvalue_of(f, where), digits) for f in found)]
        )
    return rows


def _flatness_tests(fits: list[object]) -> dict[str, list[float | None]]:
    """The default tests: by label, each fit's p-value for a flat curve, or None if it has none."""
    rows: dict[str, list[float | None]] = {}
    for column, fit in enumerate(fits):
        for name, value in fit._flatness_pvalues().items() if hasattr(fit, "_flatness_pvalues") else ():
            rows.setdefault(plain(name), [None] * len(fits))[column] = value
    return rows


def _as_list(test: object, count: int, where: str) -> list[object]:
    """One test, p-value or None for each of `count` fits. `where` names the option in messages."""
    found = list(test) if np.iterable(test) and not hasattr(test, "pvalue") else [test]
    if len(found) != count:
        raise ValueError(
            f"{where} needs one entry for each of the {count} fits, in a list where None leaves a blank, "
            "or a function of a fit."
        )
    return found


def _run_on(test: Callable[..., object], fits: list[object], headings: list[str], where: str) -> list[object]:
    """The test's result on each fit, or None where a fit has no such test."""
    found: list[object] = []
    lacking = []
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


def _has_no_such_test(fit: object, error: Exception) -> bool:
    """Whether the error only says that the fit lacks the method called, or has no curve to test."""
    if isinstance(error, AttributeError):
        # statsmodels wraps its results.
        return error.obj is fit or error.obj is getattr(fit, "_results", fit)
    if not (hasattr(fit, "_labels") and hasattr(fit, "_curve")) or fit._labels():
        return False
    try:
        fit._curve(None, "mean")
    except ValueError as no_curve:
        return error.args == no_curve.args
    return False


def _pvalue_of(test: object, where: str) -> float:
    value = np.asarray(getattr(test, "pvalue", test)).ravel()
    if value.shape != (1,) or value.dtype.kind not in "fiu":
        raise TypeError(f"{where} must give one p-value, or a test that has one, for each fit; not {test!r}.")
    if not (0 <= value[0] <= 1 or math.isnan(value[0])):
        raise ValueError(f"{where} has {value[0]:g}, which is not a p-value.")
    return float(value[0])
