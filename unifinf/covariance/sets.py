"""What leaving out rows, clusters and windows have in common.

Small problems are treated exactly. In large ones only the heavy sets are: those that hold more than
1% of the leverage in some bin. The others move a band by under 1%, and get a first-order correction.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unifinf._linalg import dense, outer_sum
from unifinf._typing import Array
from unifinf.estimators.estimate import FULL_LEVERAGE, Fitted, LinearFit, inflation
from unifinf.rows.absorbed import AbsorbedDesign

HEAVY_SET = 0.01
# The most multiplications that exact treatment may take.
_EXACT_WORK = 2e7


class Calibration(NamedTuple):
    meat: Array
    df: Any
    excess: Any = 0  # see `excess_sums`


def excess_sums(left_out: Array, scores: Array) -> Any:
    """The products with what leaving out adds to the scores: of the result, and of that excess itself."""
    excess = left_out - scores
    return np.array([left_out.T @ excess, excess.T @ excess]) if len(excess) else 0


def unseen_noise(fit: LinearFit, blind: list[Array], overlap: int = 1) -> Array | float:
    """Noise in directions that leave no residual is taken to have the average variance."""
    return fit.sigma2 * outer_sum(np.concatenate(blind)) / overlap if blind else 0.0


def blind_rows(block: Fitted, among: Any = True) -> list[Array]:
    rows = np.flatnonzero((block.total_leverage >= FULL_LEVERAGE) & among)
    if len(rows) == 0:
        return []
    return list((dense(block.design.take(rows)) * np.sqrt(block.weights[rows, None]))[:, None])


def weighted_rows(block: Fitted, rows: Array) -> Any:
    values = block.design.take(rows)
    if block.rows.weights is None:
        return values
    weights = block.weights[rows, None]
    return sparse.csr_array(values.multiply(weights)) if sparse.issparse(values) else values * weights


def restored_scores(block: Fitted, labels: Array | None) -> tuple[Array, list[Array]]:
    """Scores that make up for absorbed effects, and the level's direction if the effects hide its noise.

    Effects that lie within the sets go when a set is left out. Others shrink the residuals.
    """
    design = block.design
    if not isinstance(design, AbsorbedDesign):
        return block.scores, []
    nested = [] if labels is None else design.effects.within(labels)
    crossing = [k for k in range(len(design.effects.codes)) if k not in nested]
    scores = block.scores * np.sqrt(inflation(design.effects.shares(crossing)))
    return scores, [design.hidden_levels(nested)] if nested else []


def leverage_by_cell(block: Fitted, labels: Array, count: int, rows: Any = slice(None)) -> Any:
    """The leverage that the rows of each label have in each bin of each term."""
    leverage, each = np.abs(block.leverage[rows]), []
    terms = [block.design.cells(term, rows) for term in range(len(block.rows.x))]
    for cells, ncells in terms or [(np.zeros_like(labels), 1)]:
        if count * ncells <= len(labels):
            sums = np.bincount(labels * ncells + cells, leverage, count * ncells)
            each.append(sparse.csr_array(sums.reshape(count, ncells)))
        else:
            each.append(sparse.csr_array((leverage, (labels, cells)), (count, ncells)))
    return sparse.csr_array(sparse.hstack(each, "csr"))


def heavy_sets(by_cell: Any, sample_shares: Any, exact: bool) -> tuple[Array, float]:
    """Which sets are heavy, and the sum of the squared leverages of the others in their bins."""
    heavy = (sample_shares > HEAVY_SET) | np.full(by_cell.shape[0], exact)
    sets = np.repeat(np.arange(by_cell.shape[0]), np.diff(by_cell.indptr))
    heavy[sets[by_cell.data > HEAVY_SET]] = True
    light = by_cell.data[~heavy[sets]]
    return np.flatnonzero(heavy), float(light @ light)


def is_cheap(fit: LinearFit, sets: int, members: int) -> bool:
    return sets * fit.layout.size**3 / 20 + members * min(fit.layout.size, 8) ** 2 <= _EXACT_WORK
