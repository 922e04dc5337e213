"""The file format: a zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from unifinf._typing import FilePath, State
from unifinf._version import __version__
from unifinf._writing import replacing
from unifinf.exceptions import UnifinfWarning, warn
from unifinf.storage.codec import Encoder, decode
from unifinf.storage.estimates import differences, estimates_of

FORMAT = 2

# By the name that a file gives its model, the function that makes results of its state.
_MODELS: dict[str, Callable[[State], object]] = {}


def register(model: str, restore: Callable[[State], object]) -> None:
    """Say how a model's saved results are opened. The name is stored in files, so it never changes."""
    _MODELS[model] = restore


def _write(stream: IO[bytes], model: str, state: State, results: object) -> None:
    encode = Encoder()
    document = {"format": FORMAT, "written_by": __version__, "model": model, "state": encode(state)}
    if results is not None:
        with _quietly():
            document["estimates"] = encode(estimates_of(results))
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("unifinf.json", json.dumps(document | {"arrays": len(encode.arrays)}))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def _as_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged archive can fail in zlib, json, numpy or pandas
        raise ValueError(
            f"{name} is damaged, or is not a fit saved by unifinf ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit and save again."
        ) from error


def _novelty(document: dict[str, Any]) -> str | None:
    """What a file has that only a later version can read."""
    if document["format"] > FORMAT:
        return f"has format {document['format']}"
    return None if document["model"] in _MODELS else f"holds a {document['model']!r} model"


def _read(stream: IO[bytes], name: str) -> object:
    with _as_damage(name), _quietly(), zipfile.ZipFile(stream) as archive:
        document = json.loads(archive.read("unifinf.json"))
        if (novelty := _novelty(document)) is None:
            members = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(document["arrays"]))
            arrays = [np.load(member, allow_pickle=False) for member in members]
            results = _MODELS[document["model"]](decode(document["state"], arrays))
            saved = decode(document.get("estimates"), arrays)  # format 1 has none
            changes = [] if saved is None else differences(saved, estimates_of(results))
    if novelty is not None:
        raise ValueError(
            f"{name} {novelty}, from the newer unifinf {document.get('written_by')}, which this version "
            f"({__version__}) cannot read. Upgrade unifinf."
        )
    if changes:
        warn(
            f"{name} was saved by unifinf {document['written_by']}, and the fit that this version "
            f"({__version__}) repeats from it differs: {'; '.join(changes)}. The results hold the new "
            "numbers. For the saved ones, open the file with the version that wrote it.",
            UnifinfWarning,
        )
    return results


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnifinfWarning)  # they belong to the fit, not to its file
        yield


def save(path: FilePath, model: str, state: State, results: object = None) -> None:
    """Write a model's state, and beside it the estimates of the `results` that it stands for."""
    with replacing(path) as stream:
        _write(stream, model, state, results)


def load(path: FilePath) -> Any:
    """Open results that were written by their ``save`` method.

    The fit is repeated from the rows and the choices in the file. If that no longer gives the knots, the
    coefficients or the covariance that were saved, a warning says what has changed.

    A file holds formulas, which are code. ``predict`` runs them, and so do bands, tests and plots that are
    given values in ``at`` or a frame as ``grid``. Open only files that you trust.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    results
        Of the same class as those that were saved.

    Raises
    ------
    ValueError
        If the file is damaged, or comes from a newer version of unifinf.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> voters = sm.datasets.anes96.load_pandas().data
    >>> uif.series("income ~ s(age)", voters).fit().save("income.unifinf")
    >>> uif.load("income.unifinf")
    <SeriesResults: income ~ s(age); see .summary()>
    """
    with open(path, "rb") as stream:
        return _read(stream, os.fspath(path))


def dumps(model: str, state: State, results: object = None) -> bytes:
    stream = io.BytesIO()
    _write(stream, model, state, results)
    return stream.getvalue()


def loads(content: bytes) -> object:
    """Pickles name this function, so it must keep its name and its module."""
    return _read(io.BytesIO(content), "The pickle")
