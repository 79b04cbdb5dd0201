"""Run a graph as it is written, with no rewriting, compiling or caching."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_restore.core.arrays import Array


def _in_numpy(node: Any) -> Callable[..., Array] | None:
    """Return NumPy's own form of an elementwise operation on reals, if it has one.

    PyTensor's checks cost more than the arithmetic, and some operations loop in Python.
    Outside its linker, it also takes the logarithm of a small integer in half precision.
    """
    if type(node.op) is not Elemwise or len(node.outputs) > 1:
        return None
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if not dtype.startswith("float"):
        return None
    if isinstance(op, scalar.Identity | scalar.Second):
        return lambda *arrays: np.broadcast_arrays(*arrays)[-1].astype(dtype)
    function = getattr(np, (getattr(op, "nfunc_spec", None) or [""])[0], None)
    if not isinstance(function, np.ufunc):
        return None
    function = partial(function, dtype=dtype)
    if isinstance(op, scalar.Add | scalar.Mul):  # which take any number of operands
        return lambda first, *others: reduce(function, others, first)
    return function


class Interpreter:
    """A function of some inputs that calls each operation's Python code in turn."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._nodes = list(toposort(self._outputs, blockers=self._inputs))
        leaves = set(graph_inputs(self._outputs, self._inputs)) - set(self._inputs)
        self._fixed = {x: x.get_value() if hasattr(x, "get_value") else x.data for x in leaves}
        # Inner graphs, and operations that choose which inputs to compute, need PyTensor's linker.
        self.is_flat = not any(
            hasattr(x.op, "fgraph") or hasattr(x.op, "n_outs") for x in self._nodes
        )

    @cached_property
    def _linked(self) -> Any:
        mode = Mode("py", None)
        return pytensor.function(self._inputs, self._outputs, mode=mode, on_unused_input="ignore")

    @cached_property
    def _direct(self) -> list[Callable[..., Array] | None]:
        return list(map(_in_numpy, self._nodes))

    @np.errstate(all="ignore")
    def _values(self, arrays: Sequence[Array]) -> dict[Any, Array]:
        values = self._fixed | dict(zip(self._inputs, arrays))
        for node, direct in zip(self._nodes, self._direct):
            operands = [values[x] for x in node.inputs]
            if direct:
                values[node.outputs[0]] = np.asarray(direct(*operands), node.outputs[0].dtype)
                continue
            results: list[list[Any]] = [[None] for _ in node.outputs]
            node.op.perform(node, operands, results)
            values |= {x: result[0] for x, result in zip(node.outputs, results)}
        return values

    def _run(self, arrays: Sequence[Array]) -> list[Array]:
        return list(map(self._values(arrays).__getitem__, self._outputs))

    def size(self, *arrays: Array) -> int:
        """Count the numbers that a call makes on its way, or else those that it starts from."""
        if not self.is_flat:
            return sum(map(np.size, (*arrays, *self._fixed.values())))
        values, varying = self._values(arrays), set(self._inputs)
        for node in self._nodes:
            varying.update(() if varying.isdisjoint(node.inputs) else node.outputs)
        return sum(np.size(values[x]) for x in varying)

    def __call__(self, *arrays: Array) -> list[Array]:
        """Return the outputs."""
        # Inner functions are made when they are first called, in the default mode.
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            return self._run(arrays) if self.is_flat else self._linked(*arrays)

    def __getstate__(self) -> dict:
        return {name: x for name, x in vars(self).items() if name not in ("_linked", "_direct")}
