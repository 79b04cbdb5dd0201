"""A rough cost of one call to a graph, read from the graph itself.

Budgets must not depend on a clock, or a seed would not reproduce a run. The unit is about a
nanosecond, and an error of a factor of a few does no harm.
"""

import math
from typing import Any

from pytensor.graph.fg import FunctionGraph

# What a model that runs in Python is taken to cost: enough to make every budget thrifty.
INTERPRETED_COST = 300_000.0

_SHARED = 8000  # elements
_SLOW_SCALAR_OPS = ("exp", "log", "pow", "gamma", "erf", "psi", "sig", "soft")
_TRIGONOMETRIC_OPS = ("sin", "cos", "tan")
_CUBIC_OPS = ("Cholesky", "Solve", "Det", "Inverse", "Eig", "LU", "QR", "SVD", "Expm")
_VIEWS = ("DimShuffle", "Subtensor", "Reshape", "Shape", "Specify", "Scalar", "Check", "Assert")


def _scalar_cost(op: Any) -> float:
    if hasattr(op, "fgraph"):
        return sum(_scalar_cost(node.op) for node in op.fgraph.apply_nodes)
    name = type(op).__name__.lower()
    if name != "isinf" and any(word in name for word in _TRIGONOMETRIC_OPS):
        return 12.0
    return 5.0 if any(word in name for word in _SLOW_SCALAR_OPS) else 0.1


def count_nodes(fgraph: FunctionGraph) -> int:
    """Count a graph's operations, with those inside its loops. Each is compiled by itself."""
    loops = (x.op for x in fgraph.apply_nodes if type(x.op).__name__ == "Scan")
    return len(fgraph.apply_nodes) + sum(count_nodes(op.fgraph) for op in loops)


class Sizes:
    """The sizes of a graph's variables, given the `data` that some of them will take.

    An unknown length counts as the data's longest, or without data as the largest known size.
    """

    def __init__(self, fgraph: FunctionGraph, data: dict[Any, Any] | None = None) -> None:
        self._fgraph, self._data = fgraph, data or {}
        self._largest = self._longest = 1
        self._largest = max(map(self.of, fgraph.variables))
        self._longest = max([1, *(n for x in self._data.values() for n in x.shape)])

    def of(self, variable: Any) -> int:
        """Return how many numbers a variable has."""
        if variable in self._data:
            return self._data[variable].size
        shape = getattr(variable.type, "shape", ())
        known, unknown = math.prod(n for n in shape if n is not None), shape.count(None)
        if unknown == 1 and self._longest > 1:
            return known * self._longest
        return max(known, self._largest) if unknown else known

    def _node_cost(self, node: Any) -> float:
        op = getattr(node.op, "core_op", node.op)
        name, size = type(op).__name__, max(map(self.of, (*node.inputs, *node.outputs)))
        if name.startswith(_VIEWS):
            return 2.0
        if hasattr(op, "scalar_op"):
            return 20 + size * _scalar_cost(op.scalar_op)
        if name == "Scan":
            steps = getattr(node.inputs[0], "data", self._longest if self._data else self._largest)
            return int(steps) * Sizes(op.fgraph).cost()
        if hasattr(op, "fgraph"):
            return 20 + size * sum(
                _scalar_cost(getattr(n.op, "scalar_op", n.op)) for n in op.fgraph.apply_nodes
            )
        if any(word in name for word in _CUBIC_OPS):
            return 500 + 0.1 * size**1.5
        return 30 + 0.2 * size

    def cost(self) -> float:
        """Add up the work of the graph's operations."""
        return 50 + math.fsum(map(self._node_cost, self._fgraph.apply_nodes))

    def has_large_matrix(self) -> bool:
        """Whether a matrix is so large that BLAS might share its work between threads."""
        matrices = (x for x in self._fgraph.variables if getattr(x, "ndim", 0) > 1)
        return any(self.of(x) > _SHARED for x in matrices)
