"""The file format: a zip archive of one JSON document and the arrays that it refers to."""

import importlib
import io
import json
import os
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from unifinf._version import __version__
from unifinf.exceptions import UnifinfWarning
from unifinf.storage.codec import Encoder, decode

FORMAT = 1

# The name that a file gives its model, and the results class that opens it today.
_RESULTS = {
    "series": ("unifinf.models.series", "SeriesResults"),
    "binscatter": ("unifinf.models.binscatter", "BinscatterResults"),
    "panel": ("unifinf.models.panel", "PanelResults"),
    "trend": ("unifinf.models.trend", "TrendResults"),
    "causality": ("unifinf.models.causality", "CausalityResults"),
}


def _write(stream: IO[bytes], model: str, state: dict[str, Any]) -> None:
    encode = Encoder()
    document = {"format": FORMAT, "written_by": __version__, "model": model, "state": encode(state)}
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("unifinf.json", json.dumps(document | {"arrays": len(encode.arrays)}))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read(stream: IO[bytes], name: str) -> Any:
    try:
        with zipfile.ZipFile(stream) as archive:
            document = json.loads(archive.read("unifinf.json"))
            if document["format"] <= FORMAT:
                members = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(document["arrays"]))
                state = decode(document["state"], [np.load(member, allow_pickle=False) for member in members])
                module, results = _RESULTS[document["model"]]
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive can fail in zlib, json, numpy or pandas
        raise ValueError(
            f"{name} is damaged, or is not a fit saved by unifinf ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit and save again."
        ) from error
    if document["format"] > FORMAT:
        raise ValueError(
            f"{name} has format {document['format']}, from the newer unifinf {document.get('written_by')}. "
            f"This version ({__version__}) reads formats up to {FORMAT}. Upgrade unifinf."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnifinfWarning)  # they were given when the model was fitted
        return getattr(importlib.import_module(module), results)._restore(state)


def save(path: "str | os.PathLike[str]", model: str, state: dict[str, Any]) -> None:
    """Write beside the target and rename, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as stream:
            _write(stream, model, state)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: "str | os.PathLike[str]") -> Any:
    """Open results that were written by their ``save`` method.

    A file holds formulas, which are code that ``predict`` runs. Open only files that you trust.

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
    """
    with open(path, "rb") as stream:
        return _read(stream, os.fspath(path))


def dumps(model: str, state: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    _write(stream, model, state)
    return stream.getvalue()


def loads(content: bytes) -> Any:
    """Pickles name this function, so it must keep its name and its module."""
    return _read(io.BytesIO(content), "The pickle")
