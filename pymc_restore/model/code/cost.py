"""A rough cost of one call to a graph, read from the graph itself.

Budgets must not depend on a clock, or a seed would not reproduce a run. The unit is about a
nanosecond.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.type import TensorType

# What a model that runs in Python is taken to cost: enough to make every budget thrifty.
INTERPRETED_COST = 300_000.0

# Fitted to the times of 170 compiled graphs of public models.
_PRICES = {
    "call": 40.0,
    "array": 50.0,  # to allocate
    "step": 90.0,  # of a loop
    # For each element:
    "write": 0.28,
    "indexed": 0.85,
    "arithmetic": 0.015,
    "elementary": 3.2,
    "special": 30.0,
    # For each multiplication that the plain algorithm would make:
    "product": 0.11,
    "factor": 0.009,
    "solve": 0.04,
    "eigen": 2.2,
}
_SCALAR_KINDS = {
    "special": re.compile("Gamma|Erf|Psi|Beta|Arc|Hyp|Loop|^[IJK](0|1|v|ve)$|Owens"),
    "elementary": re.compile("Exp|Log|Pow|Sig|Soft|Sin|Cos|Tan"),
    "arithmetic": re.compile(""),
}
_FACTORS = re.compile("Cholesky$|^Solve$|Det|Inverse|LU|QR")
_SPECTRA = re.compile("Eig|SVD|Expm")
_SHORTEST_SOLVE = 100  # LAPACK has an overhead for each column
_VIEWS = ("DimShuffle", "Subtensor", "Reshape", "Shape", "Specify", "Scalar", "Check", "Assert")
_SHARED = 8000  # elements

Shape = tuple[int, ...]


def count_nodes(fgraph: FunctionGraph) -> int:
    """Count a graph's operations, with those inside its loops. Each is compiled by itself."""
    loops = (x.op for x in fgraph.apply_nodes if type(x.op).__name__ == "Scan")
    return len(fgraph.apply_nodes) + sum(count_nodes(op.fgraph) for op in loops)


def _scalar_kinds(op: ScalarOp) -> Iterator[str]:
    if hasattr(op, "fgraph"):
        yield from (kind for node in op.fgraph.apply_nodes for kind in _scalar_kinds(node.op))
    yield next(kind for kind, names in _SCALAR_KINDS.items() if names.search(type(op).__name__))


def _likely_shape(op: Any, shapes: list[Shape], ndim: int) -> Shape:
    """Return the shape that an operation makes of some others, or about that."""
    name = type(op).__name__
    if isinstance(op, DimShuffle):
        return tuple(1 if axis == "x" else shapes[0][axis] for axis in op.new_order)
    if isinstance(op, CAReduce):
        return tuple(n for axis, n in enumerate(shapes[0]) if op.axis and axis not in op.axis)
    if name == "Dot":
        return shapes[0][:-1] + shapes[1][1:]
    if name.startswith("AdvancedSubtensor"):
        index = max(shapes[1:], key=math.prod)
        return index + shapes[0][len(shapes[0]) + len(index) - ndim :]
    return tuple(map(max, zip(*(x for x in shapes if len(x) == ndim))))


def _filled(variable: Any, likely: Shape, size: int) -> Shape:
    """Return a variable's shape. Lengths that are open are the `likely` ones, or make up a size."""
    fixed = getattr(variable.type, "shape", ())
    if len(likely) != len(fixed):
        rest = max(size // math.prod(n or 1 for n in fixed), 1)
        likely = tuple(rest if None not in fixed[:axis] else 1 for axis in range(len(fixed)))
    return tuple(n or m for n, m in zip(fixed, likely))


def _own_work(op: Any, given: list[Shape], made: Shape) -> dict[str, int]:
    """Count what an operation does, besides storing its result."""
    name, length = type(getattr(op, "core_op", op)).__name__, max([1, *given[0][-1:]])
    if isinstance(scalar := getattr(op, "scalar_op", op), ScalarOp):
        size = max(map(math.prod, (*given, made)))
        return {kind: size * n for kind, n in Counter(_scalar_kinds(scalar)).items()}
    if name.startswith("Advanced"):
        return {"indexed": math.prod(given[1] if "Inc" in name else made)}
    if name.endswith("Dot"):
        return {"product": math.prod(made) * length}
    if _FACTORS.search(name):
        return {"factor": math.prod(given[0]) * length}
    if "Solve" in name:
        return {"solve": math.prod(made) * (length + _SHORTEST_SOLVE)}
    return {"eigen": math.prod(given[0]) * length} if _SPECTRA.search(name) else {}


class Reading:
    """The work of a graph, given the `shapes` of its inputs, or else about their `size`."""

    def __init__(self, fgraph: FunctionGraph, shapes: dict[Any, Shape], size: int = 1) -> None:
        self.shapes = {x: _filled(x, shapes.get(x, ()), size) for x in fgraph.inputs}
        self.shapes |= {x: np.shape(x.data) for x in fgraph.variables if isinstance(x, Constant)}
        self.counts = Counter[str]()
        for node in fgraph.toposort():
            self._read(node)

    def _read(self, node: Any) -> None:
        op, given = node.op, [self.shapes[x] for x in node.inputs] or [()]
        size, name = max(map(math.prod, given)), type(op).__name__
        likely = [_likely_shape(op, given, getattr(x, "ndim", 0)) for x in node.outputs]
        work: dict[str, int] | None = None
        if name == "Scan":
            steps = int(getattr(node.inputs[0], "data", max(sum(self.shapes.values(), (1,)))))
            inner = Reading(op.fgraph, {}, size // max(steps, 1))
            work = {kind: steps * n for kind, n in (inner.counts + Counter(step=1)).items()}
        elif hasattr(op, "fgraph") and not isinstance(op, ScalarOp):
            inner = Reading(op.fgraph, dict(zip(op.fgraph.inputs, given)))
            likely = [inner.shapes[x] for x in op.fgraph.outputs]
            # Fused operations store nothing on their way.
            work = {k: n for k, n in inner.counts.items() if k not in ("array", "write")}
        made = [_filled(x, shape, size) for x, shape in zip(node.outputs, likely)]
        self.shapes.update(zip(node.outputs, made))
        if work is None and name.startswith(_VIEWS):
            return
        self.counts.update(_own_work(op, given, made[0]) if work is None else work)
        arrays = sum(isinstance(x.type, TensorType) for x in node.outputs)
        self.counts.update(array=arrays, write=sum(map(math.prod, made)))

    def cost(self) -> float:
        """Add up the work of the graph's operations."""
        return _PRICES["call"] + math.fsum(_PRICES[k] * n for k, n in self.counts.items())

    def has_large_matrix(self) -> bool:
        """Whether a matrix is so large that BLAS might share its work between threads."""
        return any(len(x) > 1 and math.prod(x) > _SHARED for x in self.shapes.values())
