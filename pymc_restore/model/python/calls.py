"""The calls to Python that a density needs. Each is made once, counted, and made with others."""

import hashlib
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import Meter
from pymc_restore.core.workers import Helpers
from pymc_restore.model.python.results import BUGS, Shapes

_MEMO_BYTES, _ENTRY_BYTES = 64e6, 200
_BATCH_ROWS = 128  # of a vectorized function; fixed, since its rounding may depend on them
_WORTH_SHARING, _LONGEST_PIECE = 0.01, 0.5  # seconds
_JOURNALLED_PIECE, _JOURNALLED_ROWS = 0.05, 8  # what a kill may cost each worker


@runtime_checkable
class Callee(Protocol):
    """A function that may be slow."""

    vectorized: bool

    def call(self, rows: Sequence[Sequence[Array]]) -> Sequence[Array]:
        """Return a vector for each row of arguments."""


class Request(NamedTuple):
    """A call. If it is `tolerant`, as far out as overflow, an error gives NaN."""

    callee: Callee
    arguments: Sequence[Array]
    key: bytes
    tolerant: bool = False

    @classmethod
    def of(cls, callee: Callee, label: str, arguments: Sequence[Array]) -> "Request":
        """Key a call by its arguments and a `label` for the callee that any process would give."""
        content = b"".join([label.encode(), *(x.tobytes() for x in arguments)])
        return cls(callee, arguments, hashlib.blake2b(content, digest_size=16).digest())


class Journal(Protocol):
    """Results that outlive the process."""

    def recall(self, requests: list[Request]) -> list[Array] | None:
        """Return the results of all of these calls, or None to have them made."""

    def record(self, requests: list[Request], results: Sequence[Array]) -> None:
        """Keep the results of some calls."""


class Memo:
    """Vectors by key. Only the older half is forgotten when there are too many."""

    def __init__(self) -> None:
        self._old: dict[bytes, Array] = {}
        self._new: dict[bytes, Array] = {}
        self._bytes = 0

    def make_room(self) -> None:
        """Forget, if that is due. Nothing is forgotten at any other time."""
        if self._bytes > _MEMO_BYTES:
            self._old, self._new, self._bytes = self._new, {}, 0

    def get(self, key: bytes) -> Array | None:
        """Return what was put."""
        value = self._new.get(key)
        return self._old.get(key) if value is None else value

    def put(self, key: bytes, value: Array) -> None:
        """Remember a vector."""
        self._new[key] = value
        self._bytes += len(key) + value.nbytes + _ENTRY_BYTES

    def items(self) -> list[tuple[bytes, Array]]:
        """List all that is remembered."""
        return [*self._old.items(), *self._new.items()]

    def __reduce__(self) -> tuple:
        return Memo, ()


def tolerant_call(callee: Callee, rows: list, tolerant: bool) -> list[Array]:
    """Return the results of some calls. If they are `tolerant`, a row that raises gives NaN."""
    try:
        with np.errstate(all="ignore"):
            return list(callee.call(rows))
    except Exception as error:
        if not tolerant or isinstance(error, BUGS):
            raise
    if (half := len(rows) // 2) == 0:
        return [np.full(1, np.nan)]
    return tolerant_call(callee, rows[:half], True) + tolerant_call(callee, rows[half:], True)


def call_piece(callee: Callee, rows: list, tolerant: bool) -> tuple[list[Array], float, Shapes]:
    """Return some calls' results, the seconds that they took, and the derived values' shapes."""
    start = time.perf_counter()
    results = tolerant_call(callee, rows, tolerant)
    return results, time.perf_counter() - start, getattr(callee, "shapes", {})


class CallLog:
    """Answers requests from memory, from a journal, or by calls here or on `helpers`.

    The clock decides where calls are made, and so never what they give or how they are counted.
    """

    def __init__(self, meter: Meter) -> None:
        self.meter, self.memo = meter, Memo()
        self.at_draws: dict[bytes, Array] = {}  # results with derived values, kept for good
        self.helpers: Helpers | None = None
        self.journal: Journal | None = None
        self.made, self._seconds = 0, 0.0
        self.unanswered = 0  # counted by the meter, but still under way

    def __reduce__(self) -> tuple:
        return CallLog, (self.meter,)

    @property
    def seconds_per_call(self) -> float:
        """The mean time of a call by one worker, or inf before the first."""
        return self._seconds / self.made if self.made else math.inf

    def known(self, request: Request) -> Array | None:
        """Return the result of a request that was answered."""
        found = self.memo.get(request.key)
        return self.at_draws.get(request.key) if found is None else found

    def answer(self, by_point: Sequence[Sequence[Request]]) -> None:
        """Make the results known. A point counts as a call if it needs anything new."""
        self.memo.make_room()
        groups: dict[tuple, dict[bytes, Request]] = defaultdict(dict)
        calls = 0
        for requests in by_point:
            before = sum(map(len, groups.values()))
            for request in requests:
                if self.known(request) is None:
                    groups[id(request.callee), request.tolerant].setdefault(request.key, request)
            calls += sum(map(len, groups.values())) > before
        self.meter.spend(calls)
        self.unanswered = calls
        for group in groups.values():
            self._make(list(group.values()))
        self.unanswered = 0

    def _recalled(self, requests: list[Request]) -> bool:
        results = self.journal and self.journal.recall(requests)
        for request, result in zip(requests, results or ()):
            self.memo.put(request.key, result)
            self.unanswered -= 1
        return bool(results)

    def _piece_rows(self, n: int, workers: int) -> int:
        seconds = _JOURNALLED_PIECE if self.journal else _LONGEST_PIECE
        most = min(seconds / self.seconds_per_call, _JOURNALLED_ROWS if self.journal else n)
        return math.ceil(n / workers / math.ceil(n / workers / max(int(most), 1)))

    def _make(self, requests: list[Request]) -> None:
        callee, _, _, tolerant = requests[0]
        size = math.ceil(len(requests) / math.ceil(len(requests) / _BATCH_ROWS))
        pieces = _cut(requests, size if callee.vectorized else 1)
        pieces = [piece for piece in pieces if not self._recalled(piece)]
        slow = sum(map(len, pieces)) * self.seconds_per_call > _WORTH_SHARING
        helpers = (
            self.helpers if slow and self.helpers and len(pieces) >= self.helpers.fewest else None
        )
        if helpers and not (callee.vectorized or tolerant):
            pieces = _cut([x for (x,) in pieces], self._piece_rows(len(pieces), helpers.workers))
        tasks = [(callee, [x.arguments for x in piece], tolerant) for piece in pieces]
        done = helpers.each(call_piece, tasks) if helpers else (call_piece(*x) for x in tasks)
        for piece, (results, seconds, shapes) in zip(pieces, done, strict=True):
            if shapes:  # another process may have made the first call
                vars(callee)["shapes"] = shapes
            if self.journal:
                self.journal.record(piece, results)
            for request, result in zip(piece, results):
                self.memo.put(request.key, result)
            self.made, self._seconds = self.made + len(piece), self._seconds + seconds
            self.unanswered = max(self.unanswered - len(piece), 0)


def _cut(requests: list[Request], size: int) -> list[list[Request]]:
    return [requests[start : start + size] for start in range(0, len(requests), size)]
