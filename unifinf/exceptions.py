"""Warnings that users can filter by kind, and the errors that a fit catches to try fewer bins."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


class UnifinfWarning(UserWarning):
    """Base class of every warning that unifinf gives."""


class DataWarning(UnifinfWarning):
    """The data forced a change, such as merged knots, or look unlike what the model assumes."""


class InferenceWarning(UnifinfWarning):
    """The data say too little for a band, a test or a standard error to be taken at face value."""


class Unidentified(ValueError):
    """The rows do not determine the coefficients."""


class CorrectionUnidentified(Unidentified):
    """The rows determine the fit, but not its bias correction."""


def calling_frame() -> tuple[FrameType, int]:
    """The innermost frame of the user's code, and its stack level as seen from our caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and _is_internal(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_internal(frame: FrameType) -> bool:
    # functools stands between two of our frames whenever a cached property is computed.
    return frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "functools"


def warn(message: str, category: type[UnifinfWarning]) -> None:
    """Warn, pointing at the user's own line."""
    if (said := _SAID.get()) is not None:
        if message in said:
            return
        said.add(message)
    warnings.warn(message, category, stacklevel=calling_frame()[1])


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a call that runs several bands or tests, each of which would give the same warning."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def warned(messages: list[str], category: type[UnifinfWarning]) -> list[str]:
    """Warn of each message, and return them for a summary's notes."""
    for message in messages:
        warn(message, category)
    return messages
