"""Remembers the last few compiled graphs, since rewriting one takes longer than a small run."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_restore.model.python.black_box import is_opaque

T = TypeVar("T")
_KEPT, _MOST_BYTES = 48, 5e7  # graphs, and the data of all of them
_SETTINGS = ("floatX", "cast_policy", "optimizer_excluding", "optimizer_including")
_recent: OrderedDict[tuple, Any] = OrderedDict()


class _Unknown(Exception):
    """A graph may depend on more than can be seen of it, or is too large to keep."""


def _structure(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[Hashable, int]:
    """Describe a graph by PyTensor's own equality of operations, and by all its bytes of data."""
    places: dict[Any, Hashable] = {x: (i, x.type) for i, x in enumerate(inputs)}
    steps, size = [], 0

    def place(x: Any) -> Hashable:
        nonlocal size
        if x not in places:
            data = x.data if isinstance(x, Constant) else x
            if data is None or isinstance(data, slice | str):
                places[x] = x.type, repr(data)
            elif isinstance(data, np.ndarray | np.generic) and data.dtype != object:
                if (size := size + data.nbytes) > _MOST_BYTES:
                    raise _Unknown
                places[x] = x.type, data.shape, hashlib.sha1(data.tobytes()).digest()
            else:
                raise _Unknown
        return places[x]

    for index, node in enumerate(toposort(outputs, blockers=inputs)):
        if is_opaque(node.op):
            raise _Unknown
        steps.append((node.op, *map(place, node.inputs), *(x.type for x in node.outputs)))
        places |= {x: ("result", index, i) for i, x in enumerate(node.outputs)}
    return (tuple(x.type for x in inputs), tuple(steps), tuple(map(place, outputs))), size


def _key(inputs: Sequence[Any], outputs: Sequence[Any], purpose: Hashable) -> tuple | None:
    settings = (getattr(pytensor.config, name) for name in (*_SETTINGS, "numba__fastmath"))
    try:
        structure, size = _structure(inputs, outputs)
        hash(key := (size, purpose, *settings, structure))
    except (_Unknown, TypeError):  # not every operation can be hashed
        return None
    return key


def remembered(
    inputs: Sequence[Any], outputs: Sequence[Any], purpose: Hashable, build: Callable[[], T]
) -> T:
    """Return `build()`, or what it gave for an equal graph and purpose."""
    if (key := _key(inputs, outputs, purpose)) is None:
        return build()
    built = _recent.pop(key, None)
    _recent[key] = built = build() if built is None else built
    while len(_recent) > _KEPT or sum(key[0] for key in _recent) > _MOST_BYTES:
        _recent.popitem(last=False)
    return built
