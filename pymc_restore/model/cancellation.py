"""Make a density NaN where its log-gamma terms cancel to rounding error.

Otherwise lgamma(a + n) - lgamma(a) is nonsense for a huge a, and can dwarf the true mass.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

# The sum of arguments at which the error nears one, in the log density.
_LARGEST = {"float64": 1e14, "float32": 1e8}
_FEWEST_ROWS = 100


def nan_where_gammas_cancel(logp: Any, values: Sequence[Any], rows: Any) -> Any:
    """Guard each log-gamma of the `values`. A scalar one repeats its error in all the `rows`."""
    varying, guarded = set(values), {}
    for node in toposort([logp]):
        if varying.isdisjoint(node.inputs) or type(node.op).__name__.startswith("Shape"):
            continue
        varying.update(node.outputs)
        if isinstance(getattr(node.op, "scalar_op", None), ps.GammaLn):
            (x,), out = node.inputs, node.out
            repeats = _FEWEST_ROWS + rows if all(x.broadcastable) else _FEWEST_ROWS
            # Added, so that the gradient gains no operation.
            flaw = pt.switch(x > _LARGEST[out.dtype] / repeats, np.nan, 0)
            guarded[out] = out + flaw.astype(out.dtype)
    return graph_replace(logp, guarded) if guarded else logp
