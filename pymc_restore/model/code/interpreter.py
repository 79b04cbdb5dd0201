"""Run a graph as it is written, with no rewriting, compiling or caching."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_restore.core.arrays import Array


def value_of(leaf: Any) -> Any:
    """Return the value of a constant or of shared data.

    PyMC stores NaN in new data as a mask, under which NumPy's functions put numbers of their own.
    """
    value = leaf.get_value() if hasattr(leaf, "get_value") else leaf.data
    masked = np.ma.isMaskedArray(value) and value.dtype.kind == "f"
    return value.filled(np.nan) if masked else value


def _in_numpy(node: Any) -> Callable[..., Array] | None:
    """Return NumPy's own form of an elementwise operation, if it has one.

    PyTensor's checks cost more than the arithmetic, and some operations loop in Python.
    Outside its linker, it also takes the logarithm of a small integer in half precision.
    """
    if type(node.op) is not Elemwise or len(node.outputs) > 1:
        return None
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if not dtype.startswith("float") and dtype != "bool":
        return None
    if isinstance(op, scalar.Identity | scalar.Second):
        return lambda *arrays: np.full(np.broadcast(*arrays).shape, arrays[-1], dtype)
    if isinstance(op, scalar.Switch):
        return np.where
    if isinstance(op, scalar.Softplus):
        return partial(np.logaddexp, 0, dtype=dtype)
    function = getattr(np, (getattr(op, "nfunc_spec", None) or [""])[0], None)
    if not isinstance(function, np.ufunc):
        return None
    if dtype == "bool":
        return function if function.nin == len(node.inputs) else None
    function = partial(function, dtype=dtype)
    if isinstance(op, scalar.Add | scalar.Mul):  # which take any number of operands
        return lambda first, *others: reduce(function, others, first)
    return function


def _is_flat(op: Any) -> bool:
    if isinstance(op, OpFromGraph):
        return all(_is_flat(x.op) for x in toposort(op.inner_outputs))
    return not (hasattr(op, "fgraph") or hasattr(op, "n_outs"))


def _step(node: Any) -> Callable[..., Sequence[Array]]:
    """Return a function from a node's operands to its results."""
    if isinstance(node.op, OpFromGraph):
        return Interpreter(node.op.inner_inputs, node.op.inner_outputs).run
    if direct := _in_numpy(node):
        dtype = np.dtype(node.outputs[0].dtype)
        return lambda *operands: (np.asarray(direct(*operands), dtype),)

    @cache
    def compiled() -> Callable[..., list[Array]]:
        inputs = [x.type() for x in node.inputs]
        return pytensor.function(inputs, node.clone_with_new_inputs(inputs).outputs, mode="NUMBA")

    def perform(*operands: Array) -> list[Array]:
        results: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            node.op.perform(node, list(operands), results)
        except NotImplementedError:  # it may have code for numba alone
            return compiled()(*operands)
        return [result[0] for result in results]

    return perform


class Interpreter:
    """A function of some inputs that calls each operation's Python code in turn."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._nodes = list(toposort(self._outputs, blockers=self._inputs))
        leaves = set(graph_inputs(self._outputs, self._inputs)) - set(self._inputs)
        self._fixed = {x: value_of(x) for x in leaves}
        # Loops, and operations that choose which inputs to compute, need PyTensor's linker.
        self.is_flat = all(_is_flat(x.op) for x in self._nodes)

    @cached_property
    def _linked(self) -> Any:
        mode = Mode("py", None)
        return pytensor.function(self._inputs, self._outputs, mode=mode, on_unused_input="ignore")

    @cached_property
    def _steps(self) -> tuple[dict[Any, Array], list[tuple[Any, Callable]]]:
        """The values that no input changes, and the steps to all the others."""
        fixed, steps = dict(self._fixed), []
        for node in self._nodes:
            if all(x in fixed for x in node.inputs):
                results = _step(node)(*map(fixed.__getitem__, node.inputs))
                fixed.update(x for x in zip(node.outputs, results) if x[0] not in self._inputs)
            else:
                steps.append((node, _step(node)))
        return fixed, steps

    @np.errstate(all="ignore")
    def _values(self, arrays: Sequence[Array]) -> dict[Any, Array]:
        values = self._steps[0] | dict(zip(self._inputs, arrays))
        for node, step in self._steps[1]:
            values.update(zip(node.outputs, step(*map(values.__getitem__, node.inputs))))
        return values

    def run(self, *arrays: Array) -> list[Array]:
        """Return the outputs of a graph that `is_flat`."""
        return list(map(self._values(arrays).__getitem__, self._outputs))

    def size(self, *arrays: Array) -> int:
        """Count the numbers that a call makes on its way, or else those that it starts from."""
        if not self.is_flat:
            return sum(map(np.size, (*arrays, *self._fixed.values())))
        values, varying = self._values(arrays), set(self._inputs)
        for node in self._nodes:
            varying.update(() if varying.isdisjoint(node.inputs) else node.outputs)
        return sum(np.size(values[x]) for x in varying)

    def __call__(self, *arrays: Any) -> list[Array]:
        """Return the outputs."""
        # Inner functions are made when they are first called, in the default mode.
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            return self.run(*arrays) if self.is_flat else self._linked(*arrays)

    def __getstate__(self) -> dict:
        return {name: x for name, x in vars(self).items() if name not in ("_linked", "_steps")}
