"""Make a density NaN where its terms cancel to rounding error.

Otherwise lgamma(a + n) - lgamma(a) is nonsense for a huge a, as is the mass of a truncated
distribution under a huge scale. Either can dwarf the true posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

# How many times larger than their sum terms may be, over all rows, for an error below one.
_MOST_CANCELLING = {"float64": 1e14, "float32": 1e8}
_GAMMA_ROWS = 100  # lgamma(a) is some tens of times a


def _scalar_op(variable: Any) -> Any:
    return variable.owner and getattr(variable.owner.op, "scalar_op", None)


def _fails(result: Any, varying: set[Any], rows: Any) -> Any:
    """Return where an operation's result is lost in rounding, or None if it is never."""
    op, x = _scalar_op(result), result.owner.inputs[0]
    if isinstance(op, ps.TrueDiv) and x in varying:  # x / sqrt(1 + x^2) is 0 once x^2 overflows
        root = result.owner.inputs[1]
        return pt.isinf(root) if isinstance(_scalar_op(root), ps.Sqrt) else None
    if not isinstance(op, ps.GammaLn | ps.Log | ps.Log1mexp):
        return None
    most, repeats = _MOST_CANCELLING[result.dtype], rows if all(x.broadcastable) else 0
    if isinstance(op, ps.GammaLn):
        return x > most / (repeats + _GAMMA_ROWS)
    if isinstance(_scalar_op(x), ps.Sub) and varying.issuperset(x.owner.inputs):
        return pt.neq(x, 0) & (abs(x) * (most / (repeats + 1)) < abs(x.owner.inputs[0]))
    if isinstance(op, ps.Log1mexp):  # the log of a tail's mass, whose last digits have underflowed
        return (x < 0) & (x > -np.finfo(result.dtype).smallest_normal)
    return None


def nan_where_terms_cancel(logp: Any, values: Sequence[Any], rows: Any) -> Any:
    """Guard the `values`' log-gammas, logs of differences, and ratios to square roots.

    A scalar's error is repeated in all the `rows` of the data.
    """
    varying, new = set(values), dict[Any, Any]()
    for old in toposort([logp]):
        if varying.isdisjoint(old.inputs) or type(old.op).__name__.startswith("Shape"):
            continue
        node = old
        if any(x in new for x in old.inputs):
            node = old.clone_with_new_inputs([new.get(x, x) for x in old.inputs])
            new |= zip(old.outputs, node.outputs)
        varying.update(old.outputs, node.outputs)
        if (fails := _fails(result := node.outputs[0], varying, rows)) is not None:
            # Added, so that the gradient gains no operation.
            new[old.out] = guarded = result + pt.switch(fails, np.nan, 0).astype(result.dtype)
            varying.add(guarded)
    return new.get(logp, logp)
