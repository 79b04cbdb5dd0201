"""Potentials that only rule values out, and whether each belongs to the prior or to the data."""

from collections.abc import Collection
from itertools import product
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_restore.model.code.dims import lowered

_REJECTED = -1e9  # people write such a number for -inf
_MOST_VALUES = 6
_REARRANGING = (
    *("DimShuffle", "Reshape", "SpecifyShape", "ViewOp", "Alloc", "CheckParameterValue"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Max", "Min"),
)

Values = set[float] | None  # all that a tensor's elements can be, if those are few


def _rules_out(values: Values) -> bool:
    return values is not None and all(x == 0 or x <= _REJECTED for x in values)


def _of_node(node: Any, operands: list[Values]) -> Values:
    op, name = node.op, type(node.op).__name__
    if name in _REARRANGING:
        return operands[0]
    if isinstance(op, Elemwise) and type(op.scalar_op).__name__ == "Switch":
        operands, name = operands[1:], "MakeVector"
    if not (known := [x for x in operands if x is not None]) or len(known) < len(operands):
        return None
    if name == "MakeVector":
        return set().union(*known)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return {float(op.scalar_op.impl(*map(np.float64, x))) for x in product(*known)}
    unchanged = _rules_out(known[0]) if name == "Sum" else name == "Prod" and known[0] <= {0, 1}
    return known[0] if unchanged else None


@np.errstate(all="ignore")
def is_constraint(potential: Any) -> bool:
    """Whether a potential can only be zero or minus infinity, however that is written."""
    (potential,), found = lowered([potential]), dict[Any, Values]()

    def values(x: Any) -> Values:
        if isinstance(x, Constant) and np.asarray(x.data).dtype.kind in "biuf":
            constants: Values = set(np.unique(x.data).astype(float)[: _MOST_VALUES + 1].tolist())
        else:
            constants = {0.0, 1.0} if getattr(x, "dtype", "") == "bool" else found.get(x)
        return constants if constants is not None and len(constants) <= _MOST_VALUES else None

    for node in toposort([potential]):
        try:
            found[node.outputs[0]] = _of_node(node, list(map(values, node.inputs)))
        except (TypeError, ValueError, ArithmeticError):  # an operation that takes no reals
            found[node.outputs[0]] = None
    return _rules_out(constants := values(potential)) and constants != {0}


def _inputs(model: Any, x: Any, among: Collection[Any]) -> set[Any]:
    return set(ancestors([x], blockers=model.basic_RVs)).intersection(among)


def read_constraints(model: Any) -> tuple[list[str], list[str]]:
    """Name the constraints that are a part of the prior, and those that are observations.

    One is an observation if it bounds data, or a variable that the likelihood does not depend on,
    as in censoring. Without any likelihood, all are a part of the prior.
    """
    constraints = [x for x in model.potentials if is_constraint(x)]
    likelihood = [*model.observed_RVs, *(x for x in model.potentials if x not in constraints)]
    informed = set(ancestors(likelihood)).intersection(model.free_RVs)
    prior = [
        x.name
        for x in constraints
        if (inputs := _inputs(model, x, model.basic_RVs)) and (inputs <= informed or not likelihood)
    ]
    return prior, [x.name for x in constraints if x.name not in prior]
