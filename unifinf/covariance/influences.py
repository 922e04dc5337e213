"""Each independent set of rows' part in the error of the coefficients, which a wild bootstrap redraws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from scipy import linalg, sparse

from unifinf._typing import Array, Sparse


@dataclass(frozen=True, eq=False)
class SetInfluences:
    """A set's part is `bread` times its row of `scores`. Sets are rows, clusters or blocks of periods."""

    scores: Sparse
    bread: Array
    small_sample: bool
    periods: int = 0  # in a block


LazyInfluences = Callable[[], SetInfluences]


def mapped_influences(matrix: Array, influences: LazyInfluences) -> SetInfluences:
    found = influences()
    return replace(found, bread=matrix @ found.bread)


def joint_influences(each: Sequence[LazyInfluences]) -> SetInfluences:
    """Of several fits to the same rows, so that a set has one sign in all."""
    found = [influences() for influences in each]
    if len({own.periods for own in found}) > 1:
        raise ValueError("method='wild' needs the same lags in each fit. Give cov_kwds={'maxlags': ...}.")
    scores = sparse.csr_array(sparse.hstack([own.scores for own in found], "csr"))
    return replace(found[0], scores=scores, bread=linalg.block_diag(*(own.bread for own in found)))
