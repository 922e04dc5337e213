"""cov_type and cov_kwds, as statsmodels names them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, check_flag, check_integer, check_keys
from unifinf._typing import Array
from unifinf.covariance.kernels import KERNELS
from unifinf.data.dataset import Dataset
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import name_of, per_row
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar, Timeline

CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "hac-panel", "hac-groupsum"]

_HAC_KEYS = ("maxlags", "kernel", "weights_func", "use_correction", "time")
_KEYS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": _HAC_KEYS,
    "hac-panel": (*_HAC_KEYS, "groups", "df_correction"),
    "hac-groupsum": (*_HAC_KEYS, "df_correction"),
}
_DEFAULT_CORRECTIONS = {"cluster": "cluster", "hac-panel": "hac", "hac-groupsum": "cluster"}
# What papers, Stata and linearmodels call them, in lower-case letters alone.
_OTHER_NAMES = {
    **dict.fromkeys(("driscollkraay", "dk", "kernel", "xtscc", "nwgroupsum"), "hac-groupsum"),
    **dict.fromkeys(("neweywest", "newey", "nw"), "HAC"),
    **dict.fromkeys(("robust", "heteroskedastic", "hetero", "white"), "HC1"),
    **dict.fromkeys(("unadjusted", "homoskedastic", "iid"), "nonrobust"),
    "clustered": "cluster",
    "nwpanel": "hac-panel",
}


@dataclass(frozen=True)
class CovarianceOptions:
    """Everything but the options that have a value per row, which go into the sample."""

    kind: str
    maxlags: int | None = None
    kernel: Any = "bartlett"  # a name, or a function of maxlags
    correction: str | None = None  # "hac" is n / (n - k), and "cluster" is Stata's factor
    df_correction: bool = True

    @classmethod
    def of(cls, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> "CovarianceOptions":
        if ours := _OTHER_NAMES.get(re.sub(r"[^a-z]", "", str(cov_type).lower())):
            raise ValueError(f"cov_type={cov_type!r} goes by statsmodels' name here. Pass cov_type={ours!r}.")
        by_lower = {name.lower(): name for name in get_args(CovType)}
        kind = check_choice("cov_type", by_lower.get(str(cov_type).lower(), cov_type), by_lower.values())
        if not isinstance(cov_kwds, Mapping | None):
            raise TypeError(f"cov_kwds must be a dict, such as {{'maxlags': 4}}, not {cov_kwds!r}.")
        given = dict(cov_kwds or {})
        check_keys(f"cov_kwds, with cov_type={kind!r},", given, _KEYS.get(kind, ()))
        if "kernel" in given and "weights_func" in given:
            raise ValueError("kernel and weights_func are two names for one option. Give one.")
        kernel, maxlags = given.get("kernel", given.get("weights_func", "bartlett")), given.get("maxlags")
        return cls(
            kind,
            None if maxlags is None else check_integer("maxlags", maxlags),
            kernel if callable(kernel) else check_choice("kernel", kernel, KERNELS),
            _correction(kind, given.get("use_correction")),
            check_flag("df_correction", given.get("df_correction", True)),
        )

    @property
    def has_lags(self) -> bool:
        return self.kind.lower().startswith("hac")


def _correction(kind: str, given: Any) -> str | None:
    if given is None:
        return _DEFAULT_CORRECTIONS.get(kind)
    if isinstance(given, str) and kind.startswith("hac-"):
        return check_choice("use_correction", given, ("hac", "cluster"))
    return _DEFAULT_CORRECTIONS.get(kind, "hac") if check_flag("use_correction", given) else None


def sample_for(dataset: Dataset, kind: str, cov_kwds: Mapping[str, Any] | None, **options: Any) -> Sample:
    """The estimation sample with the clusters or the time order that a covariance needs.

    For the HAC types, its `groups` are the entities within which lags are taken, if there are any.
    """
    given = cov_kwds or {}
    groups = dataset.labels(given.get("groups"), "cov_kwds['groups']")
    if not groups and kind in ("cluster", "HAC", "hac-panel") and dataset.order.entity is not None:
        groups = (dataset.order.entity,)
    if kind.lower().startswith("hac"):
        return _in_time_order(dataset, kind, groups, given.get("time"), options)
    if kind == "cluster" and len(groups) not in (1, 2):
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}, with one or two variables.")
    return dataset.sample(groups=groups, **options)


def _in_time_order(
    dataset: Dataset, kind: str, groups: tuple[Labels, ...], time: Any, options: Any
) -> Sample:
    timeline = None
    if time is not None:
        times = per_row(dataset.frame, time, "cov_kwds['time']")
        timeline = Timeline.of(times, name_of(times, "time"), dataset.order.freq)
        if kind == "hac-panel" and not groups:
            groups = (_runs(timeline.periods),)
    if kind == "hac-panel" and len(groups) != 1:
        raise ValueError(
            "cov_type='hac-panel' needs entity= in the model, or one variable in cov_kwds['groups']."
        )
    if kind == "hac-groupsum" and timeline is None and not dataset.order.has_time:
        raise ValueError("cov_type='hac-groupsum' needs time= in the model, or cov_kwds={'time': ...}.")
    sample = dataset.sample(needs_time=True, groups=groups, timeline=timeline, **options)
    assert sample.timeline is not None
    entity = sample.groups[0] if groups else None
    if sample.timeline.step.unit == "row":  # with no time to tell of gaps, dropped rows close up
        return replace(sample, timeline=Timeline.of_rows(sample.nobs, entity))
    if kind != "hac-groupsum":
        remedy = "" if groups else "For a panel, pass entity=, or use cov_type='hac-groupsum'."
        Calendar(sample.timeline, entity).require_unique(remedy)
    return sample


def _runs(periods: Array) -> Labels:
    """statsmodels' reading of a stacked panel: a new entity starts wherever time goes back."""
    known = pd.Series(np.where(periods >= 0, periods, np.nan)).ffill()
    return Labels.of((known.diff() < 0).cumsum(), "runs of time")
