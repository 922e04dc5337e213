"""The modules of version 0.1.0, which programs and pickles may still name.

Results have always been pickled as saved files. An unfitted model, or a propensity score, was pickled object
by object. Here each of those objects has a stand-in, which turns into today's as it is unpickled.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import pandas as pd

from unifinf._typing import State
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.frames.columns import Labels, as_numbers
from unifinf.models.causality.policy_data import PolicyData, PolicyReader
from unifinf.models.causality.results import _on_new_data
from unifinf.models.panel import PanelResults
from unifinf.models.series import SeriesResults
from unifinf.models.trend.time_series import TimeSeries
from unifinf.storage.codec import RECORDS, record


class _Inert:
    """Keeps what it is given. A dataset derives such parts anew."""


def _becoming(build: Callable[[State], object]) -> type:
    def restore(self: object, state: State) -> None:
        built = build(state)
        vars(self).update(vars(built))
        self.__class__ = type(built)

    return type("StandIn", (), {"__setstate__": restore})


def _of_fields(kind: Any) -> type:
    """For a dataclass whose later fields have defaults. Cached values are dropped."""
    return _becoming(lambda state: kind(**{k: state[k] for k in state if k in kind.__dataclass_fields__}))


def _dataset(state: State) -> Dataset:
    frame, order = state["frame"], state["order"]

    def column(labels: Labels) -> pd.Series:
        return pd.Series(
            pd.Categorical.from_codes(labels.codes, labels.levels), frame.index, name=labels.name
        )

    weights = state["weights"]
    return Dataset(
        state["formula"],
        frame,
        weights=None if weights is None else pd.Series(weights, frame.index, name=state["weights_name"]),
        absorb=[column(labels) for labels in state["absorbed"]] or None,
        entity=None if order.entity is None else column(order.entity),
        time=order._time,
        subset=state["subset"],
        freq=order.freq,
        missing=state["on_missing"],
        read_outcome=state["read_outcome"],
        namespace=state["namespace"],
        can_absorb=True,
    )


def _record(tag: str, state: State) -> object:
    return record(tag, {name: state[name] for name in RECORDS[tag][1].split() if name in state})


def _records(*names: str) -> dict[str, type]:
    """For those that saved files hold too."""
    return {name: _becoming(partial(_record, name.lower())) for name in names}


def _inert(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, _Inert)


# For each module: the model whose public names it has, if any, and its further names.
_MODULES: dict[str, tuple[str | None, dict[str, Any]]] = {
    "models.series_results": ("series", {}),
    "models.selection": ("series", {}),
    "models.binscatter_results": ("binscatter", {}),
    "models.panel_results": ("panel", {}),
    "models.panel_linearity": ("panel", {}),
    "models.trend_results": ("trend", {}),
    "models.trend_data": (None, {"TimeSeries": _of_fields(TimeSeries)}),
    "models.causality_results": ("causality", {"_on_new_data": _on_new_data}),
    "models.causality_granger": ("causality", {}),
    "models.causality_data": (None, {"PolicyData": _of_fields(PolicyData), "_PolicyReader": PolicyReader}),
    "design": (None, {}),
    "design.coding": (None, _records("Coding", "Product") | _inert("Factor")),
    "design.columns": (None, _records("Labels", "Scale") | {"as_numbers": as_numbers}),
    "design.dataset": (None, {"Dataset": _becoming(_dataset)} | _inert("Variables")),
    "design.namespace": (None, {"Namespace": Namespace}),
    "design.order": (None, _inert("RowOrder")),
    "design.recipe": (None, _records("Recipe")),
    "design.sample": (None, _records("Sample")),
    "design.smooth": (None, _inert("SmoothSpec")),
    "design.terms": (None, _inert("SmoothCall", "Terms")),
    "design.timeline": (None, _records("Step", "Timeline") | _inert("Calendar")),
}

SeriesResults.register(PanelResults)  # they were its subclass, and still have its methods

for _name, (_model, _contents) in _MODULES.items():
    _module = sys.modules[f"unifinf.{_name}"] = ModuleType(f"unifinf.{_name}")
    if _model is not None:
        _source = import_module(f"unifinf.models.{_model}")
        vars(_module).update({each: getattr(_source, each) for each in _source.__all__})
    vars(_module).update(_contents)
    _parent, _, _own = _module.__name__.rpartition(".")
    if _parent != "unifinf":
        setattr(sys.modules[_parent], _own, _module)
