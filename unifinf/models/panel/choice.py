"""What method="auto" fits: GMM, unless the panel is one that another estimator suits better."""

from collections.abc import Callable
from typing import NamedTuple

from unifinf.exceptions import Unidentified
from unifinf.models.panel.diagnostics import FEWEST_ENTITIES, SHORT
from unifinf.models.panel.instrumental import WEAK
from unifinf.models.panel.panel_data import PanelData
from unifinf.models.panel.panel_fit import PanelFit

_MOST_PERIODS = 200
_LONG = 10


class EstimatorChoice(NamedTuple):
    """A fit, with notes for the summary on what the data decided."""

    data: PanelData
    fit: PanelFit
    notes: list[str]

    def because(self, reason: str) -> "EstimatorChoice":
        return self._replace(notes=[f"method='auto' chose {reason}.", *self.notes])


def choose(
    prepare: Callable[[str | None], PanelData], fit: Callable[[PanelData, str | None], EstimatorChoice]
) -> EstimatorChoice:
    """Both functions take the name of an estimator, as `PanelMethod` has it."""

    def jackknife(reason: str) -> EstimatorChoice:
        return fit(prepare("pooled"), "pooled").because(f"the pooled jackknife, because {reason}")

    data = prepare("gmm")
    entities, periods = len(data.problem.lengths), data.problem.lengths.mean()
    if entities < FEWEST_ENTITIES and periods >= SHORT:
        return jackknife(
            f"{entities} entities are too few for GMM, and so few leave its bias small beside its noise"
        )
    if data.problem.lengths.max() > _MOST_PERIODS and periods >= _LONG:
        return jackknife("in so long a panel it leaves almost no bias")
    # The jackknife leaves a bias of order 1 / T^2, and has a standard error of order 1 / sqrt(NT).
    is_long = periods >= _LONG and entities <= periods**3
    try:
        gmm = fit(data, "gmm")
    except Unidentified:
        if not is_long:
            raise
        return jackknife("the instruments of GMM do not identify this model, and the panel is long")
    if not any(data.dynamic.flags):
        return fit(data, None).because(
            "the within estimator, because no regressor is found to depend on past errors"
        )
    assert gmm.fit.details.first_stage is not None
    if is_long and gmm.fit.details.first_stage.strength < WEAK:
        return jackknife("the instruments of GMM are weak for this model, and the panel is long")
    return gmm.because(
        f"GMM, because the within estimator is biased with {periods:.3g} periods per entity. GMM avoids that "
        f"bias, and {entities:,} entities are enough for it"
    )
