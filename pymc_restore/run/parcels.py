"""Objects that go to each worker once, with every large array in them sent just once.

A task names the pieces that it needs. A worker that lacks some says so, and is sent them. So a
worker may join or die at any time.
"""

import hashlib
import io
import pickle
import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pymc_restore.model.code.graph import COMPILE_LOCK

Pieces = dict[str, bytes]
_LARGE = 16_000  # bytes; anything smaller goes with its task
_KEPT_OBJECTS, _KEPT_RUNS = 32, 4


def _add(pieces: Pieces, content: bytes) -> str:
    name = hashlib.sha256(content).hexdigest()[:32]
    pieces.setdefault(name, content)
    return name


class _Packer(cloudpickle.Pickler):
    """Leaves large arrays out. Copies of one, in any order of its axes, are a single piece."""

    def __init__(self, file: io.BytesIO, pieces: Pieces) -> None:
        super().__init__(file)
        self._pieces = pieces
        self.arrays: dict[int, tuple[tuple, np.ndarray]] = {}

    def persistent_id(self, x: Any) -> tuple | None:
        if type(x) is not np.ndarray or x.nbytes < _LARGE or x.dtype.kind not in "biuf":
            return None
        if id(x) not in self.arrays:
            axes = np.argsort(x.shape, kind="stable")
            name = _add(self._pieces, x.transpose(axes).tobytes())
            order = "F" if np.isfortran(x) else "C"
            self.arrays[id(x)] = (name, len(self.arrays), x.dtype.str, x.shape, order), x
        return self.arrays[id(x)][0]


class _Unpacker(pickle.Unpickler):
    def __init__(self, content: bytes, pieces: Pieces) -> None:
        super().__init__(io.BytesIO(content))
        self._pieces, self._arrays = pieces, dict[int, np.ndarray]()

    def persistent_load(self, description: tuple) -> np.ndarray:
        name, number, dtype, shape, order = description
        if number not in self._arrays:
            stored = np.frombuffer(self._pieces[name], dtype).reshape(sorted(shape))
            axes = np.argsort(np.argsort(shape, kind="stable"))
            self._arrays[number] = stored.transpose(axes).copy(order)
        return self._arrays[number]


@dataclass(frozen=True)
class Parcel:
    """An object that a worker unpickles, and so compiles, only once.

    Its pickle is its `content`, or else the piece of its `name`.
    """

    name: str
    content: bytes | None
    needs: frozenset[str]
    thread_safe: bool

    @classmethod
    def of(cls, item: Any, thread_safe: bool, pieces: Pieces) -> "Parcel":
        """Pickle an object, and add what is large in it to `pieces`."""
        packer = _Packer(file := io.BytesIO(), pieces)
        packer.dump(item)
        content, needs = file.getvalue(), frozenset(x[0] for x, _ in packer.arrays.values())
        if len(content) < _LARGE:
            return cls(_add({}, content), content, needs, thread_safe)
        return cls(name := _add(pieces, content), None, needs | {name}, thread_safe)


@dataclass
class Shelf:
    """What one process has of a run."""

    pieces: Pieces = field(default_factory=dict)
    _opened: OrderedDict[tuple, Any] = field(default_factory=OrderedDict)

    def open(self, parcel: Parcel) -> Any:
        """Return a parcel's object, or this thread's copy of it."""
        key = parcel.name, 0 if parcel.thread_safe else threading.get_ident()
        with COMPILE_LOCK:
            if key not in self._opened:
                content = parcel.content or self.pieces[parcel.name]
                self._opened[key] = _Unpacker(content, self.pieces).load()
                if len(self._opened) > _KEPT_OBJECTS + 2 * threading.active_count():
                    self._opened.popitem(last=False)
            self._opened.move_to_end(key)
            return self._opened[key]


class Missing(NamedTuple):
    """The answer of a worker that lacks some pieces."""

    worker: str
    names: frozenset[str]


_shelves: OrderedDict[str, Shelf] = OrderedDict()
_lock = threading.Lock()


def shelf_with(run: str, pieces: Pieces) -> Shelf:
    """Add pieces to a run's shelf in this process, and return that."""
    with _lock:
        shelf = _shelves[run] = _shelves.pop(run, Shelf())
        shelf.pieces |= pieces
        if len(_shelves) > _KEPT_RUNS:
            _shelves.popitem(last=False)
        return shelf


def receive(run: str, pieces: Pieces) -> None:
    """Keep some pieces in this process."""
    shelf_with(run, pieces)


def forget(run: str) -> None:
    """Free what this process has of a run."""
    with _lock:
        _shelves.pop(run, None)
