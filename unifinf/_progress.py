"""A progress bar for slow calls in memory. Their steps are not known beforehand, so it has no total."""

import time
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 3.0
_CURRENT: ContextVar["Work | None"] = ContextVar("work", default=None)


class Work:
    """The context of a public call. One that another makes counts towards that."""

    def __init__(self, name: str) -> None:
        self._name, self._start, self._steps = name, time.monotonic(), 0
        self._bar: tqdm | None = None

    def __enter__(self) -> None:
        self._token = _CURRENT.set(_CURRENT.get() or self)

    def __exit__(self, *_: object) -> None:
        _CURRENT.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def step(self) -> None:
        self._steps += 1
        if (seconds := time.monotonic() - self._start) >= QUIET_SECONDS:
            words = f"unifinf: {self._name}, step {self._steps} after {seconds:.0f} s"
            if self._bar is None:
                from tqdm import tqdm  # only slow calls pay for the import

                self._bar = tqdm(desc=words, bar_format="{desc}", leave=False)
            self._bar.set_description_str(words, refresh=False)
            self._bar.update()


def step() -> None:
    """Count a pass over the rows, or an iteration, towards the call that is running."""
    if (work := _CURRENT.get()) is not None:
        work.step()
