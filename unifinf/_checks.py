"""Validation of options, with messages that name the option and the remedy."""

import difflib
import importlib
import numbers
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# No single working array may hold more numbers than this (2 GB of float64).
MAX_ELEMENTS = 2**28
MAX_COEFFICIENTS = 8_000


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest of the known names, or nothing if none is near."""
    by_lower = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 12) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def check_choice(option: str, value: T, allowed: Iterable[object]) -> T:
    """Return the value if it is one of those allowed."""
    allowed = list(allowed)
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"{option}={value!r} is not one of {listing(allowed)}.{suggestion(value, allowed)}")
    return value


def check_keys(where: str, given: Mapping[str, object], allowed: Iterable[str]) -> None:
    """Refuse unknown keys of a dict of options."""
    allowed = list(allowed)
    for key in given:
        if key not in allowed:
            takes = f"It takes {listing(allowed)}." if allowed else "It takes none."
            raise ValueError(f"{where} has no option {key!r}.{suggestion(key, allowed)} {takes}")


def check_integer(option: str, value: object, least: int = 0, most: int | None = None) -> int:
    """Return the value as an int if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{option} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least:
        raise ValueError(f"{option} must be at least {least}, not {number}.")
    if most is not None and number > most:
        stated = f"{option}={number:,} is" if option.isidentifier() else f"{option} is {number:,},"
        raise ValueError(f"{stated} above the limit of {most:,}. Ask for fewer.")
    return number


def check_flag(option: str, value: object) -> bool:
    """Return the value if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_share(option: str, value: object, *, zero: bool = False) -> float:
    """Return the value if it lies strictly between 0 and 1, or is 0 where that is allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{option} must be a number between 0 and 1, not {value!r}.")
    share = float(value)
    if not (0 < share < 1 or (zero and share == 0)):
        raise ValueError(f"{option} must lie between 0 and 1 (0.05 for 5%), not {value!r}.")
    return share


def check_size(what: str, elements: float, remedy: str, most: int = MAX_ELEMENTS) -> None:
    """Refuse a request before the operating system does. `elements` counts all the floats that it takes."""
    if elements > most:
        raise ValueError(
            f"{what} would need {elements * 8 / 2**30:,.1f} GB of memory, above the limit of "
            f"{most * 8 / 2**30:.0f} GB. {remedy}"
        )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which is not installed. Install it, or install "
            f"unifinf with its {extra!r} extra, unifinf[{extra}]."
        ) from error
