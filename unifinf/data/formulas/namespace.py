"""The caller's variables and functions that a formula refers to."""

import builtins
import datetime
import decimal
import importlib
import numbers
import sys
import uuid
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from unifinf.exceptions import calling_frame

ABSENT = object()
_DEFAULTS = {"np": np, "pd": pd} | {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy")
_SCALARS = (
    *(str, bytes, float, np.bool_, numbers.Integral, np.floating, decimal.Decimal, uuid.UUID, pd.Interval),
    *(datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period),
)


def _callers_scope() -> dict[str, object]:
    frame, _ = calling_frame()
    return {**frame.f_globals, **frame.f_locals}


@dataclass
class Namespace:
    """What the names of a formula meant where it was written."""

    values: dict[str, object]
    # Modules and functions of a fit that was stored: name -> [module, attribute or None].
    references: dict[str, list[str | None]] = field(default_factory=dict)

    @classmethod
    def capture(cls, names: Iterable[str]) -> "Namespace":
        """Look the names up in the user's code that called the package."""
        scope = _callers_scope()
        return cls({name: scope[name] for name in names if name in scope})

    def find(self, name: str, *, function: bool = False) -> Any:
        """The caller's value of a name; else that of np, pd, patsy or (for functions) Python; else ABSENT."""
        value = self._resolve(name) if name in self.references else self.values.get(name, ABSENT)
        if value is ABSENT or (function and not callable(value)):
            return _DEFAULTS.get(name, getattr(builtins, name, ABSENT) if function else ABSENT)
        return value

    def _resolve(self, name: str) -> object:
        """Import a function or module that was stored by name; failing that, take the caller's."""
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

    @property
    def user_code(self) -> set[str]:
        """The names of functions and objects that are the user's own, and not from numpy, pandas or the like.

        A file holds only their names, which may mean something else where it is opened.
        """
        modules = {name: str(module) for name, (module, _) in self.storable().references.items()}
        return {name for name, module in modules.items() if module.split(".")[0] not in _LIBRARIES}

    def per_row(self, names: Iterable[str], nrows: int, tables: Collection[str] = ()) -> set[str]:
        """Those of the names that hold a value for each row. A Series or dict in `tables` is a lookup."""
        values = {name: self.values.get(name) for name in names}
        lookups = {name for name in tables if _is_table(values.get(name))}
        aligned = {name for name, value in values.items() if isinstance(value, pd.Series)}
        return (aligned | {name for name, value in values.items() if is_per_row(value, nrows)}) - lookups

    def only(self, names: Iterable[str]) -> "Namespace":
        kept = self.values.keys() & set(names)
        return Namespace({name: self.values[name] for name in sorted(kept)}, self.references)

    def storable(self) -> "Namespace":
        """A copy that holds plain data only. Functions and modules are kept by name."""
        values, references = {}, dict(self.references)
        for name, value in self.values.items():
            if is_plain(value):
                values[name] = value
            else:
                references[name] = _reference(value)
        return Namespace(values, references)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        stored = self.storable()  # modules cannot be pickled
        return Namespace, (stored.values, stored.references)


def _is_table(value: object) -> bool:
    is_flat = isinstance(value, Mapping) and not any(hasattr(item, "shape") for item in value.values())
    return is_flat or isinstance(value, pd.Series)


def is_per_row(value: object, nrows: int) -> bool:
    if isinstance(value, Mapping):
        return any(is_per_row(item, nrows) for item in value.values())
    if isinstance(value, list | tuple):
        return len(value) == nrows or any(is_per_row(item, nrows) for item in value)
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (nrows,)


def is_plain(value: object) -> bool:
    """True for scalars, and containers and arrays of them: what a saved file can hold."""
    if isinstance(value, list | tuple | set | frozenset | range | pd.Index):
        return all(is_plain(item) for item in value)
    if isinstance(value, pd.Series):
        return is_plain(value.index) and is_plain(value.dropna().tolist())
    if isinstance(value, Mapping):
        return isinstance(value, dict) and is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufmM" or is_plain(value.tolist())
    return value is None or isinstance(value, _SCALARS)


def _reference(value: object) -> list[str | None]:
    """[module, attribute] by which the value can be imported, or [None, None]."""
    if isinstance(value, ModuleType):
        return [value.__name__, None]
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", "")
    name = getattr(value, "__name__", "")
    importable = getattr(sys.modules.get(module), name, None) is value
    return [module, name] if importable else [None, None]
