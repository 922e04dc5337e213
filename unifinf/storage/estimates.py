"""The numbers that a file holds beside a fit's state, and whether the repeated fit still gives them."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from unifinf._linalg import diagonal_scale
from unifinf._typing import Array
from unifinf.data.frames.columns import Scale

# "params", "cov", "knots" and "fitted".
Estimates: TypeAlias = dict[str, Any]

# A share of a standard error, or of a spread. Another BLAS or numpy moves the numbers by far less.
_TOLERANCE = 1e-5
_FITTED_VALUES = 200


def estimates_of(results: Any) -> Estimates:
    """What any model's results publish. Some fitted values stand for a trend, which has no coefficients."""
    fitted = results.fittedvalues.to_numpy(dtype=float)
    return {
        "params": results.params,
        "cov": results.cov_params().to_numpy(dtype=float),
        "knots": np.concatenate([[], *_flat(getattr(results, "knots", ()))]),
        "fitted": fitted[:: len(fitted) // _FITTED_VALUES + 1],
    }


def _flat(knots: Any) -> Iterator[Array]:
    if isinstance(knots, Mapping | tuple):
        for each in knots.values() if isinstance(knots, Mapping) else knots:
            yield from _flat(each)
    else:
        values = pd.Series(knots)
        yield Scale.of(values).numbers(values, "knots")


def differences(saved: Estimates, now: Estimates) -> list[str]:
    """In words, each kind of estimate that has changed, with its largest change."""
    found = [_change("a knot", saved["knots"], now["knots"], _spread(saved["knots"]))]
    old, new = saved["params"], now["params"]
    if list(old.index) != list(new.index):
        found.append(f"the {len(old):,} coefficients are now {len(new):,}, or have other names")
    else:
        names, se = list(old.index), diagonal_scale(np.nan_to_num(saved["cov"]))
        size = se + 1e-4 * np.abs(old.to_numpy())  # an exact fit has no standard error to go by
        found.append(_change("the coefficient of {}", old.to_numpy(), new.to_numpy(), size, names))
        errors = (np.sqrt(np.abs(np.diag(each["cov"]))) for each in (saved, now))
        found.append(
            _change("the standard error of {}", next(errors), next(errors), size, names)
            or _change("a covariance", saved["cov"], now["cov"], np.outer(size, size))
        )
    found.append(_change("a fitted value", saved["fitted"], now["fitted"], _spread(saved["fitted"])))
    return list(filter(None, found))


def _spread(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.ptp(known) + 1e-6 * np.abs(known).max()) if len(known) else 0.0


def _change(what: str, old: Array, new: Array, scale: Array | float, names: list[str] | None = None) -> str:
    if old.shape != new.shape:
        return f"{what} has come or gone ({old.size:,} then, {new.size:,} now)"
    with np.errstate(all="ignore"):
        moved = np.where((old == new) | (np.isnan(old) & np.isnan(new)), 0, np.abs(new - old) / scale)
    if (moved <= _TOLERANCE).all():
        return ""
    place = int(np.argmax(np.nan_to_num(moved, nan=np.inf)))
    subject = what.format(names[place]) if names else what
    return f"{subject} was {old.flat[place]:.8g} and is {new.flat[place]:.8g}"
