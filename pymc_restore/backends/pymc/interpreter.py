"""Run a graph as it is written, with no rewriting, compiling or caching."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_restore.core.arrays import Array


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

    def _values(self, arrays: Sequence[Array]) -> dict[Any, Array]:
        values = self._fixed | dict(zip(self._inputs, arrays))
        for node in self._nodes:
            results: list[list[Any]] = [[None] for _ in node.outputs]
            node.op.perform(node, [values[x] for x in node.inputs], results)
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
        return {name: x for name, x in vars(self).items() if name != "_linked"}
