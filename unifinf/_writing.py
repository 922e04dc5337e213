"""Writing a file so that a failure leaves what was there."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: "str | os.PathLike[str]") -> Iterator[IO[bytes]]:
    """A stream to a new file beside the target, which takes the target's place once it is complete."""
    given = Path(path).expanduser()
    if given.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Give the name of a file.")
    if given.exists() and not given.is_file():  # a pipe or a device has no contents to protect
        with open(given, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot save to {path}, which is read-only.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: _create_like(target, name, flags)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _create_like(target: Path, path: str, flags: int) -> int:
    """The file that replaces a private one is private from its first byte."""
    if not target.exists():
        return os.open(path, flags, 0o666)
    old, descriptor = target.stat(), os.open(path, flags, 0o600)
    with suppress(OSError, AttributeError):  # not every system has groups, or lets the user choose one
        os.chown(path, -1, old.st_gid)
    with suppress(OSError):  # nor has every disk modes
        os.chmod(path, stat.S_IMODE(old.st_mode))
    return descriptor
