"""A rewritten graph as a numba function, by way of PyTensor's own backend."""

from collections import OrderedDict
from typing import Any

import pytensor
from pytensor.graph.fg import FunctionGraph
from pytensor.scalar import ScalarOp

from pymc_restore.jit.private import stored_callee
from pymc_restore.jit.store import Store, short_digest, source_digest
from pymc_restore.model.code.faster_ops import faster_op

_KEPT = 3000
_operations: OrderedDict[str, Any] = OrderedDict()


def code_settings() -> tuple:
    """Return all that machine code depends on, beside its graph and the machine."""
    return pytensor.__version__, pytensor.config.numba__fastmath, source_digest(__name__)


def to_numba(fgraph: FunctionGraph, shared: bool) -> tuple[Any, str | None]:
    """Return a function, and a key that identifies it if there is one.

    PyTensor would optimise and assemble each node by itself, to keep it on disk. Here nodes with
    equal keys are `shared`, between graphs and between processes, and only a whole graph is
    optimised. So a model that was edited compiles little more than what is new in it.
    """
    from pytensor.link.numba.dispatch import basic

    def convert(op: Any, node: Any = None, **options: Any) -> tuple[Any, str | None]:
        faster = faster_op(node) if shared and node else None
        function, key = faster or basic.numba_funcify_and_cache_key(op, node=node, **options)
        if key is None or node is None or not shared:
            return function, key
        # A key leaves to numba's signature what that can tell.
        kinds = ((type(x.type), getattr(x, "dtype", 0), getattr(x, "ndim", 0)) for x in node.inputs)
        name = short_digest(key, *kinds, *code_settings())
        if (known := _operations.pop(name, None)) is None:
            store = Store.of_models("node", name)
            known = stored_callee(function, f"node_{name}", store, isinstance(op, ScalarOp))
        function = _operations[name] = known
        if len(_operations) > _KEPT:
            _operations.popitem(last=False)
        return function, key

    usual, basic.numba_funcify_ensure_cache = basic.numba_funcify_ensure_cache, convert
    try:
        return convert(fgraph)
    finally:
        basic.numba_funcify_ensure_cache = usual
