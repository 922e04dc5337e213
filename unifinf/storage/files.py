"""The file format: a zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import os
import stat
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from unifinf._typing import FilePath, State
from unifinf._version import __version__
from unifinf.exceptions import UnifinfWarning
from unifinf.storage.codec import Encoder, decode

FORMAT = 1

# By the name that a file gives its model, the function that makes results of its state.
_MODELS: dict[str, Callable[[State], object]] = {}


def register(model: str, restore: Callable[[State], object]) -> None:
    """Say how a model's saved results are opened. The name is stored in files, so it never changes."""
    _MODELS[model] = restore


def _write(stream: IO[bytes], model: str, state: State) -> None:
    encode = Encoder()
    document = {"format": FORMAT, "written_by": __version__, "model": model, "state": encode(state)}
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
    with _as_damage(name), zipfile.ZipFile(stream) as archive:
        document = json.loads(archive.read("unifinf.json"))
        if (novelty := _novelty(document)) is None:
            members = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(document["arrays"]))
            state = decode(document["state"], [np.load(member, allow_pickle=False) for member in members])
            return _restored(document["model"], state)
    raise ValueError(
        f"{name} {novelty}, from the newer unifinf {document.get('written_by')}, which this version "
        f"({__version__}) cannot read. Upgrade unifinf."
    )


def _restored(model: str, state: State) -> object:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnifinfWarning)  # they were given when the model was fitted
        return _MODELS[model](state)


def _create_like(target: Path, path: str, flags: int) -> int:
    """A fit holds data, so the file that replaces a private one is private from its first byte."""
    if not target.exists():
        return os.open(path, flags, 0o666)
    old, descriptor = target.stat(), os.open(path, flags, 0o600)
    with suppress(OSError, AttributeError):  # not every system has groups, or lets the user choose one
        os.chown(path, -1, old.st_gid)
    with suppress(OSError):  # nor has every disk modes
        os.chmod(path, stat.S_IMODE(old.st_mode))
    return descriptor


def save(path: FilePath, model: str, state: State) -> None:
    """Write beside the target and rename, so that a failure leaves what was there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Give the name of a file.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: _create_like(target, name, flags)) as stream:
            _write(stream, model, state)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: FilePath) -> Any:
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


def dumps(model: str, state: State) -> bytes:
    stream = io.BytesIO()
    _write(stream, model, state)
    return stream.getvalue()


def loads(content: bytes) -> object:
    """Pickles name this function, so it must keep its name and its module."""
    return _read(io.BytesIO(content), "The pickle")
