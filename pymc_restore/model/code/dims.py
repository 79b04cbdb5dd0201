"""Graphs of `pymc.dims` variables as graphs of plain tensors."""

from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape


def has_dims(variable: Any) -> bool:
    """Whether a variable's axes have names."""
    return hasattr(variable.type, "dims")


def plain(variable: Any) -> Any:
    """Return a variable without the names of its axes."""
    return variable.values if has_dims(variable) else variable


def named_like(tensor: Any, variable: Any) -> Any:
    """Give a tensor the dims of a variable, if that has any."""
    if not has_dims(variable):
        return tensor
    from pytensor.xtensor import as_xtensor  # PyTensor 2 warns when this is imported

    return as_xtensor(tensor, dims=variable.type.dims)


def stand_ins(inputs: Sequence[Any]) -> list[Any]:
    """Return the inputs, with a new plain tensor in the place of each that has dims."""
    return [
        pt.tensor(x.name, dtype=x.dtype, shape=x.type.shape) if has_dims(x) else x for x in inputs
    ]


def lowered(outputs: Sequence[Any], inputs: Sequence[Any] = (), new: Sequence[Any] = ()) -> list:
    """Return the outputs as plain operations on `new`, the stand-ins for some inputs."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    outputs = [plain(x) for x in outputs]
    swaps = {old: named_like(x, old) for old, x in zip(inputs, new) if x is not old}
    for x in graph_inputs(outputs):
        # PyMC neither seeds nor advances this kind, so that every draw would be the same.
        if type(x).__name__ == "XRandomGeneratorSharedVariable":
            swaps[x] = x.type.convert_variable(pytensor.shared(x.get_value()))
    if swaps:
        outputs = graph_replace(outputs, swaps, strict=False)
    return list(rewrite_graph(clone_replace(outputs), include=("lower_xtensor",)))


def plain_distribution(rv: Any) -> Any:
    """Return a random variable as PyMC's plain distributions build it. Axes may be reordered."""
    if not has_dims(rv):
        return rv
    (rv,) = lowered([rv])
    while isinstance(rv.owner.op, DimShuffle | SpecifyShape):
        rv = rv.owner.inputs[0]
    return rv
