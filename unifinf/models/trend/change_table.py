"""The summary's table of how fast the trend has moved."""

import numpy as np
from scipy import special

from unifinf.models.trend.trend_curve import TrendCurve
from unifinf.report.summary import Table, coefficient_table


def average_slopes(curve: TrendCurve, alpha: float) -> Table:
    """The change in the band's centre per unit of time: over the sample, and over each half of its rows."""
    series = curve.smoothing.series
    rows = np.array([0, len(series.periods) // 2, len(series.periods) - 1])
    unit, length = series.slope_unit
    times, stretches = series.numbers[rows], [(0, 2), (0, 1), (1, 2)]
    weights = [(np.eye(3)[j] - np.eye(3)[i]) * length / (times[j] - times[i]) for i, j in stretches]
    slopes = curve.evaluate(times[None], (0,)).combined(np.array(weights))
    t = np.divide(slopes.center, slopes.se, out=np.full(3, np.nan), where=slopes.se > 0)
    reach = -special.stdtrit(slopes.df, alpha / 2) * slopes.se
    pvalues = 2 * special.stdtr(slopes.df, -np.abs(t))
    cells = np.column_stack(
        [slopes.center, slopes.se, t, pvalues, slopes.center - reach, slopes.center + reach]
    )
    table = coefficient_table(
        ["whole sample", "first half", "second half"], cells, alpha, use_t=curve.small_sample
    )
    title = f"Average slope of the trend, per {unit} (the halves meet at {series.label(rows[1])})"
    return Table(["", "slope", *table.header[2:]], table.rows, title)
