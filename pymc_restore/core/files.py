"""Files that are replaced whole or not at all, by any number of processes."""

import glob
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":
    import fcntl


def writable_path(name: str, given: Any) -> Path:
    """Check that the argument of a `name` is a file that could be written."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"`{name}` must be a file path, not {given!r}.")
    path = Path(given).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"`{name}` must name a file in a folder that exists and is writable, not {path}."
        )
    return path


def _lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed. False if another writer has it."""
    if sys.platform != "win32":  # there, a file that is open cannot be deleted
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network disks have no locks
            return not isinstance(error, BlockingIOError)
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once all of it is on the disk."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of writers to a path that were killed."""
    for other in path.parent.glob(f".{glob.escape(path.name)}.{'[a-z0-9_]' * 8}.tmp"):
        with suppress(OSError):
            with other.open("r+b") as file:
                abandoned = _lock(file)
            if abandoned:
                other.unlink()
