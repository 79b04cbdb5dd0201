"""What single precision does to a model's evidence."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.graph import COMPILE_LOCK
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.target import Target


def _is_single(x: Any) -> bool:
    return isinstance(x.type, pt.TensorType) and x.dtype == "float32"


def _in_double(values: list[Any], logp: Any) -> Interpreter:
    """Return a density whose unknowns and arithmetic are double, but for any inner graphs."""
    inputs = [x.type.clone(dtype="float64")() if _is_single(x) else x for x in values]
    new = {x: x.astype("float64") for x in graph_inputs([logp]) if _is_single(x)}
    new |= zip(values, inputs)
    for node in toposort([logp]):
        operands = [new.get(x, x) for x in node.inputs]
        if type(getattr(node.op, "scalar_op", None)).__name__ == "Cast" and _is_single(node.out):
            new[node.out] = operands[0].astype("float64")
            continue
        if hasattr(node.op, "inner_outputs"):
            operands = [
                x.astype("float32") if _is_single(y) else x for x, y in zip(operands, node.inputs)
            ]
        new |= zip(node.outputs, node.op.make_node(*operands).outputs)
    return Interpreter(inputs, [new[logp]])


def rounding_of_evidence(target: Target, states: Array) -> float:
    """Bound how far rounding moves the log evidence, from some states near the posterior.

    With d the error in the log density, the move is about its mean and half of its variance.
    """
    logp = np.fmax(target.evaluate(states), -np.inf)
    kept = logp >= np.quantile(logp, 0.3, method="higher")  # mu has heavy tails
    least, layout = target.precision * np.abs(logp.max()), target.layout
    try:
        with COMPILE_LOCK:
            exact = _in_double(target.values, target.logp)
            points = (
                [
                    flat[layout.slices[v.name]]
                    .reshape(v.shape)
                    .astype(v.dtype if v.discrete else float)
                    for v in layout.variables
                ]
                for flat in layout.to_flat(states[kept], target.initial)
            )
            errors = np.array([exact(*x)[0] for x in points]) - logp[kept]
    except Exception:  # an operation that has no double form: the states' last bits show as much
        errors = target.rounding_error(states[kept]) / 64
    return float(
        least + abs(errors.mean()) + errors.var() / 2 + errors.std() / np.sqrt(errors.size)
    )
