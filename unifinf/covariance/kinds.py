"""From a `cov_type` to its kind of dependence."""

from unifinf._typing import Array
from unifinf.covariance.clusters import Clustered
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.driscoll_kraay import DriscollKraay
from unifinf.covariance.independent import Heteroskedastic, Homoskedastic
from unifinf.covariance.newey_west import NeweyWest
from unifinf.covariance.options import CovarianceOptions
from unifinf.rows.needs import RowNeeds, Units

_KINDS: dict[str, type[Dependence]] = {
    "nonrobust": Homoskedastic,
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), Heteroskedastic),
    "cluster": Clustered,
    "HAC": NeweyWest,
    "hac-panel": NeweyWest,
    "hac-groupsum": DriscollKraay,
}


def needs_of(options: CovarianceOptions) -> RowNeeds:
    return _KINDS[options.kind].needs(options.kind)


def dependence_of(options: CovarianceOptions, units: Units, lag_weights: Array | None = None) -> Dependence:
    return _KINDS[options.kind](options, units, lag_weights)
