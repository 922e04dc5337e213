"""A band as it prints, and as a notebook shows it."""

import html
from typing import NamedTuple

import pandas as pd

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


def as_text(band: ShownBand, critical_value: float) -> str:
    rows = band.frame.drop(columns="piece").to_string(max_rows=_MOST_ROWS, float_format="%.4g")
    return f"{_heading(band, critical_value)}\n{rows}"


def as_html(band: ShownBand, critical_value: float) -> str:
    return html.escape(_heading(band, critical_value))
