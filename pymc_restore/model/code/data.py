"""A model's shared data, as `pm.Data` holds it: watched for changes, and kept out of the code."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import DenseTensorType

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.graph import freeze, shared_data
from pymc_restore.model.code.interpreter import Interpreter, value_of


class DataWatch:
    """Notices when `pm.set_data` changes anything that a graph depends on."""

    def __init__(self, graph: Any) -> None:
        self._seen = [(x, value_of(x)) for x in shared_data([graph])]

    @property
    def with_nans(self) -> list[str]:
        """The names of the data that have a NaN."""
        reals = ((x, old) for x, old in self._seen if x.name and isinstance(old, np.ndarray))
        return [x.name for x, old in reals if old.dtype.kind == "f" and np.isnan(old).any()]

    def changed(self) -> bool:
        """Compare the data with what they were."""
        return not all(_equal(value_of(x), old) for x, old in self._seen)


def _equal(a: Any, b: Any) -> bool:
    if hasattr(a, "nnz"):
        return a.shape == b.shape and (a != b).nnz == 0
    return np.array_equal(a, b, equal_nan=True)


def _is_dense(x: Any) -> bool:
    return isinstance(x.type, DenseTensorType)


def _functions_of(shared: Collection[Any], outputs: list[Any]) -> list[Any]:
    """List the largest parts of a graph that depend on shared data and on nothing unknown.

    Computed integers are left in the graph: they may be shapes, which rewrites have to see.
    """
    fixed, varying = set[Any](), set(shared)
    nodes = list(toposort(outputs))
    for node in nodes:
        if all(x in varying or x in fixed or isinstance(x, Constant) for x in node.inputs):
            (fixed if varying.isdisjoint(node.inputs) else varying).update(node.outputs)
    needed, found = set(outputs), dict.fromkeys(x for x in outputs if x in shared)
    for node in reversed(nodes):
        for x in node.inputs if not needed.isdisjoint(node.outputs) else ():
            if x in shared or (x in varying and _is_dense(x) and np.dtype(x.dtype).kind in "fb"):
                found[x] = None
            else:
                needed.add(x)
    return list(found)


def _replaced(outputs: list[Any], new: dict[Any, Any]) -> list[Any]:
    """Replace parts of a graph. PyTensor 2's function fails where one lies inside another."""
    for node in toposort(outputs, blockers=list(new)):
        if not new.keys().isdisjoint(node.inputs):
            clone = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            for old, x in zip(node.outputs, clone.outputs):
                new.setdefault(old, x)
    return [new.get(x, x) for x in outputs]


def with_open_data(
    outputs: list[Any], frozen: Collection[Any] = ()
) -> tuple[list[Any], dict[Any, Array]]:
    """Return a graph that takes its data as inputs, and their present values.

    It is then the same graph for any data. What depends on the data alone is computed here, once.
    The `frozen` shared variables become constants.
    """
    shared = {x for x in shared_data(outputs) if _is_dense(x) and x not in frozen}
    parts = _functions_of(shared, outputs) if shared else []
    inputs = [x.type() for x in parts]
    try:
        values = Interpreter([], parts)()
    except Exception:  # the density will fail in the same way, and say so
        parts = []
    if not parts:
        return freeze(outputs), {}
    data = {x: np.array(value, x.dtype) for x, value in zip(inputs, values)}
    return freeze(_replaced(outputs, dict(zip(parts, inputs)))), data
