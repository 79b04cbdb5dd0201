"""Keep every index within its table. PyTensor's numba code would read or write anywhere.

An index that comes from data is checked once. One that depends on unknowns is clipped in the graph,
and the density is zero wherever that changed it. Inside a loop it raises, to the same effect.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_restore.core.arrays import Array
from pymc_restore.errors import BeyondTable, RestoreError
from pymc_restore.model.code.interpreter import Interpreter

_in_a_loop = CheckAndRaise(BeyondTable, "An index inside a scan is beyond its table.")
_REARRANGING = ("Subtensor", "DimShuffle", "Reshape", "SpecifyShape", "ScalarFromTensor", "ViewOp")


def _indices(node: Any) -> Iterator[tuple[Any, int]]:
    """Yield each integer index that a node takes, with the axis of the table that it is for."""
    op = getattr(node.op, "core_op", node.op)
    if "Subtensor" not in (name := type(op).__name__):
        return
    operands = node.inputs[1 + ("Inc" in name) :]
    axis = batch = 0 if op is node.op else node.op.batch_ndim(node)
    listed = getattr(op, "idx_list", None)  # PyTensor 2 has none for advanced indices
    for index in indices_from_subtensor(operands, listed) if listed else operands:
        kind = "slice" if isinstance(index, slice) else getattr(index, "dtype", str(index.type))
        if "int" in kind:
            yield index, axis
        axis += index.ndim - batch if kind == "bool" else "None" not in kind


def _is_number(index: Any) -> bool:
    """Whether an index is a plain number, which PyTensor checks itself."""
    return isinstance(index, Constant) and np.ndim(index.data) == 0


def _has_indices(op: Any) -> bool:
    """Whether an inner graph has an index that its inputs' values decide, or one in a loop."""
    varying = set(op.inner_inputs)
    for node in toposort(op.inner_outputs):
        own = [index for index, _ in _indices(node) if not _is_number(index)]
        if (own and isinstance(op, Scan)) or not varying.isdisjoint(own):
            return True
        if isinstance(node.op, OpFromGraph | Scan) and _has_indices(node.op):
            return True
        varying.update(node.outputs if _varies(node.op, node.inputs, varying) else ())
    return False


def _varies(op: Any, inputs: Sequence[Any], varying: set[Any]) -> bool:
    return not (varying.isdisjoint(inputs) or type(op).__name__.startswith("Shape"))


def _with_inputs(node: Any, inputs: Sequence[Any]) -> Any:
    return Apply(node.op, list(inputs), [x.type(x.name) for x in node.outputs])


def _like(index: Any, tensor: Any) -> Any:
    tensor = tensor.astype(index.dtype)
    return tensor if isinstance(index.type, pt.TensorType) else pt.scalar_from_tensor(tensor)


class _Guard:
    """Rebuilds a graph. An index from the `unknown` inputs is clipped, or raises `in_loop`."""

    def __init__(self, unknown: Sequence[Any], in_loop: bool) -> None:
        self._varying, self._in_loop = set(unknown), in_loop
        self.fixed: list[tuple[Any, Any]] = []  # indices, each with its table's length
        self.guarded: list[Any] = []
        self.inside: list[Any] = []

    def _safe(self, index: Any, length: Any) -> Any:
        if _is_number(index):
            return index
        if index not in self._varying and not self._in_loop:
            self.fixed.append((index, length))
            return index
        tensor = pt.as_tensor(index)
        inside = (tensor >= -length) & (tensor < length)
        self.guarded.append(index)
        if self._in_loop:
            return _like(index, _in_a_loop(tensor, inside.all()))
        self.inside.append(inside.all())
        return _like(index, pt.switch(inside, tensor, pt.switch(tensor < 0, 0, length - 1)))

    def _node(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, same = node.op, all(x is y for x, y in zip(inputs, node.inputs))
        if isinstance(op, OpFromGraph) and _has_indices(op):
            return self.rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if isinstance(op, Scan) and _has_indices(op):
            fresh = [x.type() for x in op.inner_inputs]
            inner = _Guard(fresh, in_loop=True)
            outputs = inner.rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, fresh)))
            self.guarded += [x for x in inputs if "int" in getattr(x, "dtype", "")]
            looped = Scan(fresh, outputs, op.info, op.mode, truncate_gradient=op.truncate_gradient)
            return looped.make_node(*inputs).outputs
        node = node if same and isinstance(node, Apply) else _with_inputs(node, inputs)
        safe = list(inputs)
        for index, axis in _indices(node):
            # One variable can be the index of several axes, so each takes the next of its places.
            place = next(i for i, x in enumerate(safe) if i > _operands_before(node) and x is index)
            known = inputs[0].type.shape[axis]
            safe[place] = self._safe(index, inputs[0].shape[axis] if known is None else known)
        changed = any(x is not y for x, y in zip(safe, inputs))
        return (_with_inputs(node, safe) if changed else node).outputs

    def rebuilt(self, outputs: Sequence[Any], new: dict[Any, Any]) -> list[Any]:
        """Return safe outputs, on the `new` inputs of an inner graph."""
        for node in toposort(outputs):
            inputs = [new.get(x, x) for x in node.inputs]
            new |= zip(node.outputs, results := self._node(node, inputs))
            if _varies(node.op, inputs, self._varying):
                self._varying.update(results)
        return [new.get(x, x) for x in outputs]


def _operands_before(node: Any) -> int:
    return int("Inc" in type(getattr(node.op, "core_op", node.op)).__name__)


class Guarded(NamedTuple):
    """A safe log density, what it would be with indices `clipped`, and the unknowns in those."""

    logp: Any
    clipped: Any
    names: tuple[str, ...]
    data: tuple[str, ...]  # which those indices, or any in a loop, also come from


def _refuse(index: Any, found: Array, length: int) -> RestoreError:
    names = [x.name for x in graph_inputs([index]) if x.name]
    source = f"The index from {', '.join(names)}" if names else "An index in the model"
    bad = found[(found < -length) | (found >= length)].ravel()[0]
    return RestoreError(
        f"{source} has the value {bad}, but its table has {length} rows. Number the groups from 0 "
        f"to {length - 1}, as `pandas.factorize` does, or make the table longer."
    )


def with_safe_indices(logp: Any, values: Sequence[Any], point: Sequence[Array]) -> Guarded:
    """Return a log density that stays within its tables. Raise if its data do not, at a `point`."""
    guard = _Guard(values, in_loop=False)
    (clipped,) = guard.rebuilt([logp], {})
    for index, length in guard.fixed:
        found, rows = Interpreter(values, [pt.as_tensor(index), pt.as_tensor(length)])(*point)
        if np.size(found) and not -rows <= np.min(found) <= np.max(found) < rows:
            raise _refuse(index, np.asarray(found), int(rows))
    sources = set(graph_inputs(guard.guarded))
    names = tuple(x.name for x in values if x in sources)
    data = tuple(sorted(x.name for x in sources - set(values) if x.name))
    safe = pt.switch(pt.all(guard.inside), clipped, -np.inf) if guard.inside else clipped
    return Guarded(safe, clipped, names, data)


def own_table_length(value: Any, term: Any, point: dict[Any, Array]) -> int | None:
    """Return the length of the tables that an integer's own prior `term` indexes by all of it."""
    numbered, covered, longest = (
        np.arange(point[value].size).reshape(point[value].shape),
        set[int](),
        0,
    )
    for node in toposort([term]):
        for index, axis in _indices(node):
            ops = (x.owner.op for x in ancestors([index]) if x.owner and value in ancestors([x]))
            direct = value in ancestors([index]) and all(
                type(op).__name__ in _REARRANGING for op in ops
            )
            if direct:
                (length,) = Interpreter(list(point), [node.inputs[0].shape[axis]])(*point.values())
                (places,) = Interpreter(list(point), [pt.as_tensor(index)])(
                    *(point | {value: numbered}).values()
                )
                covered, longest = (
                    covered | set(np.ravel(places).tolist()),
                    max(longest, int(length)),
                )
    return longest if len(covered) == numbered.size else None
