"""Machine code on disk. An entry's name says all that it depends on, so there is no index."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numba

from pymc_restore._compat import cache_folders
from pymc_restore._version import __version__
from pymc_restore.core.files import replacing

_IMPORT = re.compile(rb"^ *(?:from|import) (pymc_restore\.[\w.]+)", re.M)
_COMPILES = re.compile(rb"@(inner|inlined|entry|plugin)|^(from|import) numba", re.M)
_CHECKSUM_BYTES, _MOST_BYTES = 32, 500e6


def short_digest(*parts: Any) -> str:
    """Hash some values by how they print."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _source(module: str) -> bytes:
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.exists() else b""


@cache
def source_digest(module: str) -> str:
    """Hash a module, and the compiled code that it could call. Numba would miss an edit to that."""
    found = [module]
    for name in found:  # grows as it goes
        found += {x.decode() for x in _IMPORT.findall(_source(name))}.difference(found)
    code = [_source(x) for x in sorted(found) if x == module or _COMPILES.search(_source(x))]
    return short_digest(__version__, hashlib.sha256(b"".join(code)).digest())


@cache
def _trim(folder: Path) -> None:
    """Delete the entries that have gone unused for longest, once in each process."""
    with suppress(OSError):  # another process may be doing the same
        entries = sorted((-(s := x.stat()).st_mtime, s.st_size, x.path) for x in os.scandir(folder))
        for (*_, path), total in zip(entries, accumulate(size for _, size, _ in entries)):
            if total > _MOST_BYTES:
                os.unlink(path)


class Store:
    """The entries of one function, which are written to the first folder that takes them.

    A name has the function's, and digests of its `content`, the machine and the argument types.
    """

    def __init__(self, name: str, content: Callable[[], str], folders: Sequence[Path]) -> None:
        self._name, self._content, self.folders = name, content, folders

    @classmethod
    def of_ours(cls, function: Callable) -> "Store":
        """Return the store of a function of this package."""
        module, source = function.__module__, Path(function.__code__.co_filename)
        first = source.parent / "__pycache__"
        if chosen := numba.config.CACHE_DIR:
            first = Path(chosen, "pymc_restore")
        name = f"{module.removeprefix('pymc_restore.')}.{function.__name__}"
        return cls(name, lambda: source_digest(module), [first, *cache_folders()])

    @classmethod
    def of_models(cls, name: str, content: str) -> "Store":
        """Return the store of a model's graph, or of one of its operations."""
        for folder in cache_folders():
            _trim(folder)
        return cls(name, lambda: content, cache_folders())

    def _file(self, machine: str, types: str) -> str:
        return f"{self._name}-{self._content()}-{machine}-{types}.nbc"

    def has_any(self, machine: str) -> bool:
        """Whether there is code for a machine, for any argument types."""
        return any(any(folder.glob(self._file(machine, "*"))) for folder in self.folders)

    def load(self, machine: str, types: str) -> bytes | None:
        """Return an entry, unless it is missing or damaged."""
        for folder in self.folders:
            with suppress(OSError):
                content = (path := folder / self._file(machine, types)).read_bytes()
                checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():
                    with suppress(OSError):  # the folder may be read-only
                        path.touch()
                    return code
        return None

    def save(self, machine: str, types: str, code: bytes) -> None:
        """Write an entry. A failure only costs the next process a compilation."""
        for folder in self.folders:
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with replacing(folder / self._file(machine, types)) as file:
                    file.write(hashlib.sha256(code).digest() + code)
                ours_alone = (
                    folder.name == "__pycache__"
                )  # other installs may share the other folders
                for old in folder.glob(f"{self._name}-*.nbc") if ours_alone else ():
                    if self._content() not in old.name:
                        old.unlink()
                return
