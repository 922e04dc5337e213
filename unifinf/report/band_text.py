"""A band as it prints, and as a notebook shows it."""

from typing import Any, NamedTuple

import pandas as pd

from unifinf.report import escape
from unifinf.report.band_latex import band_format

_MOST_ROWS = 10


class ShownBand(NamedTuple):
    """What reports need of a band."""

    frame: pd.DataFrame  # that of Band.to_frame, and `piece`, which numbers the stretches of the curve
    alpha: float
    quantity: str
    grouped: bool  # whether the first level of the index names a group


def _heading(band: ShownBand, critical_value: float) -> str:
    return (
        f"{100 * (1 - band.alpha):g}% uniform band for {band.quantity} at {len(band.frame):,} points, "
        f"critical value {critical_value:.3f}"
    )


def _table(band: ShownBand) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The plotted line and its limits, and the options that print each column in one format."""
    frame = band.frame[["center", "lower", "upper", "se"]]
    form = band_format(frame)
    return frame, {"max_rows": _MOST_ROWS, "float_format": lambda value: format(value, form)}


def as_text(band: ShownBand, critical_value: float) -> str:
    frame, options = _table(band)
    return f"{_heading(band, critical_value)}\n{frame.to_string(**options)}"


def as_html(band: ShownBand, critical_value: float) -> str:
    frame, options = _table(band)
    return f"<p>{escape.html(_heading(band, critical_value))}</p>\n{frame.to_html(**options)}"
