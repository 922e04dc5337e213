"""How strongly instruments predict the endogenous variables."""

import numpy as np

from unifinf._typing import Array
from unifinf.covariance.dependence import Dependence
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.instrumented_series import CombinedDesign, InstrumentedEstimate
from unifinf.rows.blocks import InMemory, only_block
from unifinf.rows.design import Layout


def first_stage_f(dependence: Dependence, estimate: InstrumentedEstimate, variables: Array) -> float:
    """The effective F (Montiel Olea and Pflueger 2013) of the worst predicted variable, a row each.

    As in Sanderson and Windmeijer (2016), each is taken net of what the instruments do through the others.
    """
    space = estimate.space
    variables = space.wide.within(variables - variables.mean(axis=1, keepdims=True))
    predicted, found = space.excluded.T @ space.wide.project(space.wide.weighted(variables)), []
    for number, own in enumerate(variables):
        others = np.arange(len(variables)) != number
        slopes = np.linalg.lstsq(predicted[:, others], predicted[:, number], rcond=None)[0]
        found.append(_effective_f(dependence, estimate, own - slopes @ variables[others]))
    return min(found) * len(predicted) / max(len(predicted) - len(variables) + 1, 1)


def _effective_f(dependence: Dependence, estimate: InstrumentedEstimate, values: Array) -> float:
    """On orthonormal instruments: the sum of the squared coefficients over that of their variances."""
    space, span = estimate.space, estimate.space.span
    layout, unit, first = Layout([], span.shape[1]), np.eye(span.shape[1]), space.exogenous.shape[1]
    design = CombinedDesign(layout, only_block(estimate.designs).rows, space.wide, span, span, values)
    slopes = design.project(design.weighted(values))
    rank = estimate.rank - np.count_nonzero(np.diag(estimate.bread)) + layout.size
    sample = estimate.nobs, int(rank), estimate.is_weighted
    cov = dependence.published(
        Estimate(layout, InMemory(lambda: design), unit, slopes, unit, slopes, *sample)
    )
    return float(slopes[first:] @ slopes[first:]) / max(float(np.trace(cov[first:, first:])), 1e-300)
