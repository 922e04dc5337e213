"""Jobs that share their passes over the data.

A fit is written as plain code that asks for one sum after another. To serve two such jobs from one pass, the
second runs as a coroutine: it goes on until it needs a sum, and waits there until the first needs one too.
Each coroutine has a thread, only to hold its stack. No two ever run at once.
"""

import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, Generic, TypeVar

First = TypeVar("First")
Second = TypeVar("Second")
# Gives an answer for each request, from one pass.
Server = Callable[[Sequence[Any]], Sequence[Any]]


class _Abandoned(BaseException):
    """Unwinds a job whose result is no longer wanted."""


class _Context(threading.local):
    job: "_Job[Any] | None" = None  # the one that this thread runs
    companions: "tuple[_Job[Any], ...]" = ()  # those that it has started


_context = _Context()


class _Job(Generic[Second]):
    def __init__(self, function: Callable[[], Second]) -> None:
        self.requests: Sequence[Any] = ()  # what it waits for
        self.answers: Sequence[Any] | None = None
        self._is_done = self._is_abandoned = False
        self._error: BaseException | None = None
        self._resumed, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        run = functools.partial(contextvars.copy_context().run, self._run, function)
        threading.Thread(target=run, name="unifinf", daemon=True).start()

    def _run(self, function: Callable[[], Second]) -> None:
        _context.job = self
        try:
            self._await_turn()
            self._result = function()
        except BaseException as error:
            self._error = error
        finally:
            self._is_done = True
            self._paused.release()

    def _await_turn(self) -> None:
        if not self._is_abandoned:
            self._resumed.acquire()
        if self._is_abandoned:
            raise _Abandoned

    def wait_for(self, requests: Sequence[Any]) -> Sequence[Any]:
        """In the job's own thread: hand back the turn until the requests are answered."""
        self.requests, self.answers = requests, None
        _free_cached_properties()
        self._paused.release()
        self._await_turn()
        assert self.answers is not None
        return self.answers

    def advance(self) -> bool:
        """Let it run until it needs a sum, or ends. True if it needs one."""
        if not self._is_done and (self.answers is not None or not self.requests):
            _free_cached_properties()
            self._resumed.release()
            self._paused.acquire()
        return not self._is_done

    def abandon(self) -> None:
        self._is_abandoned = True
        self._resumed.release()

    def result(self) -> Second:
        if self._error is not None:
            raise self._error
        return self._result


def together(first: Callable[[], First], second: Callable[[], Second], serve: Server) -> tuple[First, Second]:
    """Both results, or the error that running one after the other would give. Calls may be nested."""
    earlier, job = _context.companions, _Job(second)
    _context.companions = (*earlier, job)
    try:
        result = first()
        while job.advance():
            ask([], serve)
        return result, job.result()
    finally:
        _context.companions = earlier
        job.abandon()


def ask(requests: Sequence[Any], serve: Server) -> Sequence[Any]:
    """The answers, from a pass that also serves all the jobs that run beside this one."""
    waiting = [job for job in _context.companions if job.advance()]
    joined = [*requests, *(request for job in waiting for request in job.requests)]
    answers = serve(joined) if _context.job is None else _context.job.wait_for(joined)
    start = len(requests)
    for job in waiting:
        job.answers, start = answers[start : start + len(job.requests)], start + len(job.requests)
    return answers[: len(requests)]


def _free_cached_properties() -> None:
    """Give a new lock to each cached property that this thread is in the middle of computing.

    Before Python 3.12 such a property has one lock for all instances. The next job would wait on it for ever.
    """
    frame: FrameType | None = sys._getframe(1) if sys.version_info < (3, 12) else None
    while frame is not None:
        if frame.f_code is functools.cached_property.__get__.__code__:
            frame.f_locals["self"].lock = threading.RLock()
        frame = frame.f_back
