"""A rewritten graph as a numba function, by way of PyTensor's own backend."""

from collections import OrderedDict
from typing import Any

import pytensor
from pytensor.graph.fg import FunctionGraph

from pymc_restore.backends.pymc.small_products import small_product

_KEPT = 3000
_operations: OrderedDict[tuple, Any] = OrderedDict()


def to_numba(fgraph: FunctionGraph, shared: bool) -> tuple[Any, str | None]:
    """Return a function, and a key that identifies it if there is one.

    PyTensor would compile each node twice, to keep it on disk. Here nodes with equal keys are
    `shared`, within a graph and between graphs, and so compiled once.
    """
    from pytensor.link.numba.dispatch import basic

    def convert(op: Any, node: Any = None, **options: Any) -> tuple[Any, str | None]:
        own = small_product(op, node) if shared else None
        function, key = own or basic.numba_funcify_and_cache_key(op, node=node, **options)
        if key is None or node is None or not shared:
            return function, key
        # A key leaves to numba's signature what that can tell.
        kinds = ((type(x.type), getattr(x, "dtype", 0), getattr(x, "ndim", 0)) for x in node.inputs)
        entry = key, *kinds, pytensor.config.numba__fastmath
        function = _operations[entry] = _operations.pop(entry, function)
        if len(_operations) > _KEPT:
            _operations.popitem(last=False)
        return function, key

    usual, basic.numba_funcify_ensure_cache = basic.numba_funcify_ensure_cache, convert
    try:
        return convert(fgraph)
    finally:
        basic.numba_funcify_ensure_cache = usual
