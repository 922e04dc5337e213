"""The tails of x that a figure leaves out, so that they do not squeeze the rest into a corner."""

from collections.abc import Sequence

import numpy as np

from unifinf._typing import Array, Orders
from unifinf.inference.curve import Axis, Curve
from unifinf.inference.evaluation import Request, evaluate
from unifinf.inference.grid import Points
from unifinf.inference.student import half_width

_SHARES = np.array([0, 0.0001, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05])  # that may be left out
# A tail is long if it reaches this many times the range of the central 90% beyond them, and is then cut
# to the second figure. So neither a normal nor a uniform variable has one.
_LONG, _KEPT = 1.25, 0.75
# The band flares where it is wider than the curve's range, and than this many times its median width.
_FLARE, _MOST_FLARING = 5, 0.02


def tails_to_trim(
    curve: Curve, groups: Sequence[int], deriv: int | Orders, nobs: int, *, flaring: bool
) -> tuple[tuple[float, float], list[str]]:
    """The least round shares to trim below and above, in all groups and variables; and a note on them."""
    variables = list(zip(*(curve.axes(group) for group in groups)))
    found = [_long(each) for each in variables]
    if flaring and len(variables) == 1:
        found += [_flaring(curve, group, deriv) for group in groups]
    one_row = _SHARES[min(int(np.searchsorted(_SHARES, 1 / nobs)), len(_SHARES) - 1)]
    below, above = (float(share and max(share, one_row)) for share in np.max(found, axis=0))
    return (below, above), [_note(below, above, variables)] * (below + above > 0)


def _inwards(axis: Axis) -> Array:
    """The quantiles at the shares, from the lower end and from the upper."""
    return axis.quantile(np.r_[_SHARES, 1 - _SHARES]).reshape(2, -1)


def _long(groups: Sequence[Axis]) -> list[float]:
    ends = np.array([_inwards(axis) for axis in groups])
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    core = high[-1] - low[-1]
    return [
        _SHARES[np.argmax(reach <= _KEPT * core)] if 0 < _LONG * core < reach[0] else 0
        for reach in (low[-1] - low, high - high[-1])
    ]


def _flaring(curve: Curve, group: int, deriv: int | Orders) -> list[float]:
    (axis,) = curve.axes(group)
    points = np.r_[_inwards(axis).ravel(), axis.quantile(np.linspace(0.05, 0.95, 19))]
    points = axis.nearest(points) if axis.is_discrete else points
    (part,) = evaluate(curve, Request(deriv, Points(points[None])), [(group,)]).parts
    width, center = (
        each[part.given_order] for each in (2 * half_width(part.process, 3), part.process.center)
    )
    ends = 2 * len(_SHARES)
    is_fit = width[:ends] <= max(_FLARE * np.median(width[ends:]), np.ptp(center[ends:]))
    return [_SHARES[np.argmax(side | (_SHARES >= _MOST_FLARING))] for side in is_fit.reshape(2, -1)]


def _note(below: float, above: float, variables: Sequence[Sequence[Axis]]) -> str:
    ends = [f"the {end} {100 * share:g}%" for end, share in (("lowest", below), ("highest", above)) if share]
    names = []
    for axis, *others in variables:
        low, high = min(each.low for each in (axis, *others)), max(each.high for each in (axis, *others))
        names.append(f"{axis.name} (full range {axis.show(low)} to {axis.show(high)})")
    return f"Not shown: {' and '.join(ends)} of {' and of '.join(names)}."
