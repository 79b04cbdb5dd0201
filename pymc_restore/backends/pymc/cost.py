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


def _size(variable: Any, unknown: int) -> int:
    shape = getattr(variable.type, "shape", ())
    known = math.prod(n for n in shape if n is not None)
    return max(known, unknown) if None in shape else known


def _node_cost(node: Any, unknown: int) -> float:
    op = getattr(node.op, "core_op", node.op)
    name = type(op).__name__
    size = max(_size(x, unknown) for x in (*node.inputs, *node.outputs))
    if name.startswith(_VIEWS):
        return 2.0
    if hasattr(op, "scalar_op"):
        return 20 + size * _scalar_cost(op.scalar_op)
    if name == "Scan":
        return int(getattr(node.inputs[0], "data", unknown)) * estimate_cost(op.fgraph)
    if hasattr(op, "fgraph"):
        return 20 + size * sum(
            _scalar_cost(getattr(n.op, "scalar_op", n.op)) for n in op.fgraph.apply_nodes
        )
    if any(word in name for word in _CUBIC_OPS):
        return 500 + 0.1 * size**1.5
    return 30 + 0.2 * size


def has_large_matrix(fgraph: FunctionGraph) -> bool:
    """Whether a graph has a matrix so large that BLAS might share its work between threads."""
    unknown = max(_size(variable, 1) for variable in fgraph.variables)
    return any(getattr(x, "ndim", 0) > 1 and _size(x, unknown) > _SHARED for x in fgraph.variables)


def estimate_cost(fgraph: FunctionGraph) -> float:
    """Add up the sizes of a graph's operations. An unknown size counts as the largest known."""
    unknown = max(_size(variable, 1) for variable in fgraph.variables)
    return 50 + math.fsum(_node_cost(node, unknown) for node in fgraph.apply_nodes)
