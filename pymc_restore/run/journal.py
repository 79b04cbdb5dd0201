"""A checkpoint while tuning is under way: the results of its calls, appended as they come.

Tuning depends on its seed and on those results alone. So a run that was killed starts again, finds
its calls answered, and soon is where it was.
"""

import json
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import warn
from pymc_restore.model.identity import differences
from pymc_restore.model.python.calls import CallLog, Request, tolerant_call
from pymc_restore.run.checkpoint import refusal

FORMAT = 1
_MAGIC = b"pymc-restore tuning journal\n"
_HEAD, _CHECKSUM = struct.Struct("<16sI"), struct.Struct("<I")  # a key and a number of floats
_ROUNDING = 1e-9


def is_journal(path: Path) -> bool:
    """Whether a checkpoint was left in the middle of tuning."""
    with suppress(OSError), path.open("rb") as file:
        return _MAGIC.startswith(file.read(len(_MAGIC)))
    return False


def read_journal(path: Path) -> tuple[dict[str, Any], dict[bytes, Array], int]:
    """Return the header, the results by key, and the length of the part that is whole."""
    content, results = path.read_bytes(), {}
    try:
        end = content.index(b"\n", len(_MAGIC)) + 1
        header = json.loads(content[len(_MAGIC) : end])
        later = header["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise refusal(path, "is damaged") from error
    if later:
        raise refusal(path, f"has format {header['format']}, from a later release of pymc-restore")
    with suppress(struct.error):  # a kill can cut the last record short
        while True:
            key, size = _HEAD.unpack_from(content, end)
            stop = end + _HEAD.size + 8 * size
            if _CHECKSUM.unpack_from(content, stop)[0] != zlib.crc32(content[end:stop]):
                break
            results[key] = np.frombuffer(content, "<f8", size, end + _HEAD.size)
            end = stop + _CHECKSUM.size
    return header, results, end


class FileJournal:
    """A journal at a checkpoint's path. The file is made when there is something to keep."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self._path, self._results, self._whole = path, dict[bytes, Array](), 0
        self._header = json.dumps({"format": FORMAT, "identity": identity}).encode() + b"\n"
        self._file: Any = None
        self._recalled, self._failed = Counter[str](), False
        if path.exists() and b"\n" in path.read_bytes()[len(_MAGIC) :]:  # else the disk was full
            header, self._results, self._whole = read_journal(path)
            if names := differences(header["identity"], identity):
                reason = "was written for a different model or different data"
                raise refusal(path, f"{reason} (see {', '.join(names[:5])})")

    def _repeat(self, requests: list[Request], results: list[Array]) -> None:
        """Repeat the first, second, fourth, ... call of each outcome, failures among them.

        Nothing else can show a change to the code or the data inside a function.
        """
        for request, result in zip(requests, results):
            outcome = "finite" if np.isfinite(result[0]) else str(result[0])
            self._recalled[outcome] += 1
            if self._recalled[outcome].bit_count() == 1:
                (again,) = tolerant_call(request.callee, [request.arguments], request.tolerant)
                same = again.shape == result.shape
                if not (same and np.allclose(again, result, _ROUNDING, _ROUNDING, equal_nan=True)):
                    raise refusal(
                        self._path,
                        "is stale: it was written for a different model or different data, or the "
                        f"likelihood has changed since. A call gave {result[0]:.8g} then, and "
                        f"{again[0]:.8g} now",
                    )

    def recall(self, requests: list[Request]) -> list[Array] | None:
        """Return the results of all of these calls, or None to have them made."""
        if not all(request.key in self._results for request in requests):
            return None
        results = [self._results[request.key] for request in requests]
        self._repeat(requests, results)
        return results

    def record(self, requests: list[Request], results: Sequence[Array]) -> None:
        """Append results. The system has them at once, so they outlive this process."""
        parts = [] if self._whole else [_MAGIC, self._header]
        for request, result in zip(requests, results):
            record = _HEAD.pack(request.key, result.size) + result.astype("<f8").tobytes()
            parts += record, _CHECKSUM.pack(zlib.crc32(record))
        content = b"".join(parts)
        try:
            while content and not self._failed:  # a disk that is filling up takes only a part
                if self._file is None:
                    self._file = self._path.open("ab", buffering=0)
                    self._file.truncate(self._whole)
                written = self._file.write(content)
                self._whole, content = self._whole + written, content[written:]
        except OSError as error:  # the run is still worth finishing
            self._failed = True
            warn(f"The checkpoint {self._path} could not be written, and is out of date: {error}")

    def close(self) -> None:
        """Let go of the file."""
        if self._file:
            self._file.close()


@contextmanager
def journalled(call_log: CallLog, path: Path, identity: dict[str, Any]) -> Iterator[None]:
    """Keep a log's calls at a path, and answer from those that are there."""
    journal = call_log.journal = FileJournal(path, identity)
    try:
        yield
    finally:
        call_log.journal = None
        journal.close()
