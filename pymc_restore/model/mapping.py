"""Many points at once, between the transformed scale and the model's own variables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.util import get_default_varnames
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.rewriting.basic import local_view_op

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.code.data import with_open_data
from pymc_restore.model.code.dims import lowered, stand_ins
from pymc_restore.model.code.graph import COMPILE_LOCK, freeze, python_mode
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.code.recent import remembered

_CHUNK_VALUES = 500_000


def _without_views(outputs: list[Any]) -> list[Any]:
    """Drop the identity that wraps each deterministic, which would vectorise as a Python loop."""
    fgraph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    in2out(local_view_op).rewrite(fgraph)
    return fgraph.outputs


class InBulk:
    """Evaluates a graph over a leading axis: as NumPy arrays if it vectorises, else in a loop."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs = stand_ins(inputs)
        self._outputs, self._data = with_open_data(lowered(outputs, inputs, self._inputs))
        self._functions: dict[bool, Any] = {}
        self._vectorises, self._size = True, 0

    def _build(self, vectorised: bool) -> Any:
        inputs, outputs = self._inputs, self._outputs
        if vectorised:
            inputs = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs]
            outputs = vectorize_graph(_without_views(outputs), dict(zip(self._inputs, inputs)))
        inputs = [*inputs, *self._data]
        return pytensor.function(inputs, outputs, python_mode(), on_unused_input="ignore")

    def _call(self, vectorised: bool, arrays: Sequence[Array]) -> list[Array]:
        if vectorised not in self._functions:
            graph = [*self._inputs, *self._data], self._outputs
            build = partial(self._build, vectorised)
            self._functions[vectorised] = remembered(*graph, ("in bulk", vectorised), build)
        try:
            return self._functions[vectorised](*arrays, *self._data.values())
        except NotImplementedError:  # an operation has no Python code
            if vectorised:
                raise
            self._functions[False] = Interpreter([*self._inputs, *self._data], self._outputs)
            return self._functions[False](*arrays, *self._data.values())

    def _chunk(self, arrays: list[Array]) -> list[Array]:
        if self._vectorises:
            try:
                found = zip(self._call(True, arrays), self._outputs)
                return [x if x.ndim > output.ndim else x[None] for x, output in found]
            except Exception:  # the loop gives the result, or the real error
                self._vectorises = False
        rows = (self._call(False, list(map(np.asarray, row))) for row in zip(*arrays))
        return [np.array(column) for column in zip(*rows)]

    def _numbers_made(self, row: list[Array], outputs: list[Array]) -> int:
        """Count what one row takes. A scalar may be a sum over all of the data."""
        made = sum(x.size for x in self._data.values())
        with suppress(Exception):
            interpreter = Interpreter([*self._inputs, *self._data], self._outputs)
            made = interpreter.size(*(x[0, ...] for x in row), *self._data.values())
        return 100 + max(made // 4, sum(x.size for x in outputs))

    def __call__(self, n: int, rows: Any) -> list[Array]:
        """Return the outputs for `n` rows. `rows(slice)` gives the inputs for some of them."""
        with COMPILE_LOCK, np.errstate(all="ignore"):  # other threads may have the same functions
            first = self._chunk(row := rows(slice(1)))
            self._size = self._size or self._numbers_made(row, first)
            results = [np.empty((n, *x.shape[1:]), x.dtype) for x in first]
            step = max(1, _CHUNK_VALUES // self._size)
            for start in range(0, n, step):
                chunk = slice(start, start + step)
                for result, values in zip(results, self._chunk(rows(chunk)) if n > 1 else first):
                    result[chunk] = values
        return results


def output_names(
    model: Any, var_names: Sequence[str] | None = None, derived: Sequence[str] = ()
) -> list[str]:
    """List the free variables and deterministics to return, as `pm.sample` would."""
    known = [rv.name for rv in (*model.free_RVs, *model.deterministics)]
    if var_names is None:
        return get_default_varnames(known, include_transformed=False)
    var_names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not var_names:
        raise ValueError("`var_names` is empty. Name some variables, or leave it out to get all.")
    if unknown := [name for name in var_names if name not in (*known, *derived)]:
        raise ValueError(
            f"`var_names` has {unknown}, but the model's variables are {[*known, *derived]}."
        )
    return [name for name in known if name in var_names]


class ToVariables:
    """Maps flat vectors to some of a model's variables. It compiles when first called."""

    def __init__(self, model: Any, layout: Layout, names: Sequence[str]) -> None:
        self._model, self._layout, self._names = model, layout, list(names)
        self._function: InBulk | None = None

    def __call__(self, flat: Array) -> dict[str, Array]:
        """Return an array for each name, with the same leading axes as `flat`."""
        if not self._names:
            return {}
        if self._function is None:
            outputs = self._model.replace_rvs_by_values([self._model[name] for name in self._names])
            self._function = InBulk(self._model.value_vars, outputs)
        table = self._layout.completed(flat.reshape(-1, flat.shape[-1]))
        results = self._function(
            len(table), lambda rows: list(self._layout.to_point(table[rows]).values())
        )
        return {
            name: x.reshape(flat.shape[:-1] + x.shape[1:]) for name, x in zip(self._names, results)
        }

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_function": None}


def constant_values(model: Any) -> tuple[float, dict[str, Array]]:
    """Return the log likelihood and the deterministics of a model that has no unknowns."""
    outputs = freeze([model.logp(), *model.replace_rvs_by_values(model.deterministics)])
    with COMPILE_LOCK:
        logp, *values = compile_function([], outputs, mode=python_mode())()
    return float(logp), {
        x.name: np.asarray(value) for x, value in zip(model.deterministics, values)
    }


def deterministics_at(model: Any, values: Mapping[str, Array]) -> dict[str, Array]:
    """Compute again the deterministics among some draws, from the free variables among them."""
    inputs = {rv: rv.type() for rv in model.free_RVs}
    if lacking := [rv.name for rv in inputs if rv.name not in values]:
        raise ValueError(f"The deterministics need the draws of {lacking}, which are not there.")
    wanted, arrays = (
        [x for x in model.deterministics if x.name in values],
        [values[x.name] for x in inputs],
    )
    function = InBulk(list(inputs.values()), clone_replace(wanted, inputs))
    results = function(len(arrays[0]), lambda rows: [x[rows] for x in arrays]) if wanted else []
    return {x.name: result for x, result in zip(wanted, results)}


def from_variables(model: Any, values: Mapping[str, Array]) -> Array:
    """Map draws of every free variable, on the model's own scale, to flat vectors."""
    inputs = {rv: rv.type() for rv in model.free_RVs}
    outputs = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms.get(rv)
        outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    function = InBulk(list(inputs.values()), clone_replace([x + 0 for x in outputs], inputs))
    arrays = [np.asarray(values[rv.name]).astype(rv.dtype) for rv in model.free_RVs]
    n = len(arrays[0])
    results = function(n, lambda rows: [x[rows] for x in arrays])
    return np.concatenate([x.reshape(n, -1) for x in results], axis=1, dtype=float)
