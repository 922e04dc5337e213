"""The caller's variables and functions that a formula refers to."""

import builtins
import importlib
import numbers
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from unifinf.exceptions import calling_frame

ABSENT = object()
_DEFAULTS = {"np": np, "pd": pd} | {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def _callers_scope() -> dict[str, Any]:
    frame, _ = calling_frame()
    return {**frame.f_globals, **frame.f_locals}


@dataclass
class Namespace:
    """What the names of a formula meant where it was written."""

    values: dict[str, Any]
    # Modules and functions of a fit that was stored: name -> [module, attribute or None].
    references: dict[str, list[str | None]] = field(default_factory=dict)

    @classmethod
    def capture(cls, names: Iterable[str]) -> "Namespace":
        scope = _callers_scope()
        return cls({name: scope[name] for name in names if name in scope})

    def find(self, name: str, *, function: bool = False) -> Any:
        """The value of a name, or ABSENT."""
        value = self._restored(name) if name in self.references else self.values.get(name, ABSENT)
        if value is ABSENT or (function and not callable(value)):
            return _DEFAULTS.get(name, getattr(builtins, name, ABSENT) if function else ABSENT)
        return value

    def _restored(self, name: str) -> Any:
        module, attribute = self.references[name]
        try:
            found = importlib.import_module(module or "")
            return found if attribute is None else getattr(found, attribute)
        except (ImportError, AttributeError, ValueError):
            scope = _callers_scope()
        if name not in scope:
            raise ValueError(
                f"The formula uses {name!r}, which could not be stored with the fit. "
                "Define it again, under that name, before predicting."
            )
        return scope[name]

    def storable(self) -> "Namespace":
        """A copy that holds plain data only. Functions and modules are kept by name."""
        values, references = {}, dict(self.references)
        for name, value in self.values.items():
            if _is_plain(value):
                values[name] = value
            else:
                references[name] = _reference(value)
        return Namespace(values, references)

    def __reduce__(self) -> tuple[Any, ...]:
        stored = self.storable()  # modules do not pickle, and models cross processes too
        return Namespace, (stored.values, stored.references)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(_is_plain(item) for item in value)
    if isinstance(value, Mapping):
        return isinstance(value, dict) and _is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    return value is None or isinstance(value, str | int | float | np.bool_ | numbers.Integral | np.floating)


def _reference(value: Any) -> list[str | None]:
    if isinstance(value, ModuleType):
        return [value.__name__, None]
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", "")
    name = getattr(value, "__name__", "")
    importable = getattr(sys.modules.get(module), name, None) is value
    return [module, name] if importable else [None, None]
