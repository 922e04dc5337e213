"""What method="auto" fits: GMM, unless the panel is one that another estimator suits better."""

from collections.abc import Callable
from typing import NamedTuple

from unifinf.exceptions import Unidentified
from unifinf.models.panel.half_panel import FEWEST_ROWS
from unifinf.models.panel.instrumental import WEAK
from unifinf.models.panel.panel_data import PanelData
from unifinf.models.panel.panel_fit import PanelFit

FEWEST_ENTITIES = 20
_MOST_PERIODS = 200
_LONG = 10


class Choice(NamedTuple):
    data: PanelData
    fit: PanelFit
    reason: str | None = None


def choose(
    prepare: Callable[[str | None], PanelData], fit: Callable[[PanelData, str | None], Choice]
) -> Choice:
    """Both functions take the name of an estimator, as `PanelMethod` has it."""

    def by(estimator: str | None, reason: str) -> Choice:
        return fit(prepare(estimator), estimator)._replace(reason=reason)

    data = prepare("gmm")
    entities, periods = len(data.problem.lengths), data.problem.lengths.mean()
    if entities < FEWEST_ENTITIES and periods >= FEWEST_ROWS:
        return by(
            "pooled",
            f"the pooled jackknife, because {entities} entities are too few for GMM, and with so few the bias "
            "that the jackknife leaves is small beside its standard errors",
        )
    if data.problem.lengths.max() > _MOST_PERIODS:
        return by("pooled", "the pooled jackknife, because in so long a panel it leaves almost no bias")
    is_long = periods >= _LONG and entities <= periods**3
    weak = "the pooled jackknife, because the instruments of GMM are weak here and the panel is long"
    try:
        gmm = fit(data, "gmm")
    except Unidentified:
        if not is_long:
            raise
        return by("pooled", weak)
    if not any(gmm.data.dynamic.flags):
        return by(None, "the within estimator, because no regressor is found to depend on past errors")
    assert gmm.fit.details.first_stage is not None
    if is_long and gmm.fit.details.first_stage.strength < WEAK:
        return by("pooled", weak)
    return gmm._replace(
        reason=f"GMM, because it has no bias from the effects, however few the periods, and {entities:,} entities "
        "are enough for it"
    )
