"""The rows of a regression as they lie around one term's curve."""

import numpy as np

from unifinf._typing import Array
from unifinf.curves.prediction import Held, TermPrediction
from unifinf.curves.solution import Solution
from unifinf.data.sample import Sample

_MOST_ROWS = 5000


def partial_residuals(
    solution: Solution, sample: Sample, resid: Array, number: int, held: Held, group: int
) -> tuple[Array, Array, str]:
    """The rows' x, the curve there plus their residuals, and words for that. Many rows are sampled."""
    smooth, rows = sample.smooths[number], np.arange(sample.nobs)[sample.distinct_rows]
    is_alone = len(sample.smooths) == 1 and not len(sample.controls) and solution.problem.effects is None
    words, kept = "data" if is_alone else "partial residuals", np.arange(len(rows))
    if len(rows) > _MOST_ROWS:
        kept = np.random.default_rng(0).choice(len(rows), _MOST_ROWS, replace=False)
        words += f" ({_MOST_ROWS:,} of {len(rows):,} rows)"
    if smooth.by is not None:
        kept = kept[smooth.by.codes[rows[kept]] == group]
    kept = kept[np.argsort(smooth.x[0, rows[kept]])]
    x = smooth.x[:, rows[kept]]
    curve = TermPrediction(solution, number, held).at(x, (0,), group) @ solution.coefficients
    return x[0], curve + resid[kept], words
