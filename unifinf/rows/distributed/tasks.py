"""One pass over partitions: what is sent to the workers, what comes back, and the progress bar."""

import io
import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from tqdm import tqdm

from unifinf._typing import Array
from unifinf.data.formulas.namespace import Namespace
from unifinf.rows.blocks import Total, add

if TYPE_CHECKING:
    from distributed import Client

# A pass shows its progress once it has run for this many seconds.
QUIET_SECONDS = 2.0
_ADDED_AT_ONCE = 4
_LARGE_ARRAY = 2**16


class ClientOnly:
    """Holds a task graph. A function that captures one, say through a fit, finds None on the worker."""


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, ClientOnly):
            return type(None), ()
        if isinstance(value, Namespace):  # its own pickle keeps the caller's functions by name only
            return Namespace, (value.values, value.references)
        if isinstance(value, np.ndarray) and isinstance(thin := thinned(value), _Thin):
            return _Thin.dense, (thin,)
        return super().reducer_override(value)


@dataclass(frozen=True, repr=False)
class _Pickled:
    payload: bytes

    def __sizeof__(self) -> int:
        return len(self.payload)


def _work(function: _Pickled, *arguments: object) -> object:
    return pickle.loads(function.payload)(*arguments)


def remote(function: Callable[..., object]) -> Callable[..., Delayed]:
    """The function as a maker of tasks. It enters the graph once, however many tasks call it."""
    buffer = io.BytesIO()
    _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(function)
    shared = delayed(_Pickled(buffer.getvalue()), name=f"function-{uuid.uuid4().hex}", traverse=False)
    return lambda *arguments: delayed(_work)(shared, *arguments)


@dataclass(frozen=True)
class _Thin:
    """A large array by its non-zeros: the Gram matrix of thousands of bins has few."""

    shape: tuple[int, ...]
    places: Array
    values: Array
    __array_ufunc__ = None  # so that array + thin comes to __radd__

    def dense(self) -> Array:
        result = np.zeros(self.shape)
        result.ravel()[self.places] = self.values
        return result

    def __add__(self, other: "Array | _Thin") -> "Array | _Thin":
        if not isinstance(other, _Thin):
            return self.dense() + other
        places, codes = np.unique(np.r_[self.places, other.places], return_inverse=True)
        return _Thin(self.shape, places, np.bincount(codes, np.r_[self.values, other.values], len(places)))

    __radd__ = __add__


def thinned(value: object) -> object:
    """A partition's sums, or a task's arguments, made small for the way."""
    if isinstance(value, tuple):
        return tuple(map(thinned, value))
    if not isinstance(value, np.ndarray) or value.dtype != float or value.size < _LARGE_ARRAY:
        return value
    places = np.flatnonzero(value != 0)
    return _Thin(value.shape, places, value.flat[places]) if 4 * len(places) < value.size else value


def _restored(value: object) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_restored, value))
    return value.dense() if isinstance(value, _Thin) else value


def _add(*values: Total) -> Total:
    return reduce(add, values)


def _done(value: object) -> None:
    return None


def total(parts: Sequence[Delayed]) -> Any:
    """The sum of the parts, added on the workers in a fixed order."""
    return total_and_kept(parts, [])[0]


def total_and_kept(parts: Sequence[Delayed], kept: Sequence[Delayed]) -> tuple[Any, list[Delayed]]:
    """The same, and other results of the pass, which stay on the workers. Dask remakes any that are lost."""
    sums = list(parts)
    while len(sums) > 1:
        sums = [delayed(_add)(*sums[k : k + _ADDED_AT_ONCE]) for k in range(0, len(sums), _ADDED_AT_ONCE)]
    markers = [delayed(_done)(part) for part in parts]
    client = getattr(get_scheduler(collections=sums), "__self__", None)
    with tqdm(total=len(parts), desc="unifinf", unit="part", delay=QUIET_SECONDS, leave=False) as bar:
        if client is not None and hasattr(client, "scheduler_info"):
            result, *kept = _on_cluster(client, [*sums, *kept], markers, bar)
        else:
            result, *kept = _in_process([*sums, *kept], markers, bar)
    return _restored(result), list(kept)


def split(pairs: Sequence[Delayed]) -> tuple[list[Delayed], list[Delayed]]:
    """The first and the second values of tasks that return two."""
    first, second = ([delayed(itemgetter(k))(pair) for pair in pairs] for k in range(2))
    return first, second


def _on_cluster(client: "Client", wanted: list[Delayed], markers: list[Delayed], bar: tqdm) -> list[Any]:
    from distributed import as_completed, futures_of

    # Dask takes a large graph for a sign of data in it. Here it is the inverse of a Gram matrix.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}):
        started = client.persist([*wanted, *markers])
    for marker in as_completed([futures_of(each)[0] for each in started[len(wanted) :]], loop=client.loop):
        if marker.status == "error":
            break
        marker.release()  # else the loss of a worker would repeat finished work to remake it
        bar.update()
    return [futures_of(started[0])[0].result(), *started[1 : len(wanted)]]


def _in_process(wanted: list[Delayed], markers: list[Delayed], bar: tqdm) -> list[Any]:
    keys = {marker.key for marker in markers}
    with Callback(posttask=lambda key, *_: bar.update(key in keys)):
        started = dask.persist(*wanted, *markers)
    return [started[0].compute(scheduler="synchronous"), *started[1 : len(wanted)]]
