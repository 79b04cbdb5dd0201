"""A PyTensor graph compiled by numba to a C function, cached on disk."""

import ctypes
import hashlib
import logging
import warnings
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.math import Dot

from pymc_restore.backends.numba.callback import DONE, PENDING, SIGNATURE
from pymc_restore.backends.numba.jit import (
    PrivateCallees,
    SelfContained,
    as_pointer,
    collector_paused,
)
from pymc_restore.backends.numba.vector_math import VERSION, inline_elementary_functions
from pymc_restore.backends.pymc.cost import estimate_cost, has_large_matrix
from pymc_restore.core.arrays import Array

_log = logging.getLogger("pymc_restore")

_OBJECT_MODE = "Numba will use object mode"
_SIGNATURE = numba.void(
    numba.types.CPointer(numba.float64),
    numba.types.CPointer(numba.float64),
    numba.types.CPointer(numba.int64),
)
_WRAPPER = """
def evaluate(flat, out, link):
    try:
        results = graph(carray(flat, ({n_in},)), {data})
    except Exception:
        return
    filled = 0
{copies}
    if filled == {n_out}:
        link[0] = {done}
"""
# Not by `.flat`, whose iterator lets numba free the array while it is being read.
_COPY = """
    result = results[{index}]{ravel}
    if filled + result.size > {n_out}:
        return
    for i in range(result.size):
        out[filled + i] = result[i]
    filled += result.size
"""
_COPY_SCALAR = """
    if filled == {n_out}:
        return
    out[filled] = results[{index}].item()
    filled += 1
"""


class _VectorisedLibrary(PrivateCallees):
    def _optimize_final_module(self) -> None:
        inline_elementary_functions(self._final_module, self._codegen._tm_features)
        super()._optimize_final_module()


class _Vectorised(SelfContained):
    library = _VectorisedLibrary


def _is_data(variable: Any) -> bool:
    """Whether a constant is better passed at run time than compiled in.

    New data then reuse the cached code, and numba cannot cache large constants at all. Small
    integer arrays stay, because some operations are specialised on their indices.
    """
    if not isinstance(variable, Constant) or not isinstance(variable.data, np.ndarray):
        return False
    return variable.data.size > (16 if variable.data.dtype.kind == "f" else 50_000)


def _best_order(constant: Constant, fgraph: FunctionGraph) -> Any:
    """Store a tall matrix by columns if it is only multiplied: BLAS is slow along short rows."""
    tall = constant.ndim == 2 and len(constant.data) > 4 * constant.data.shape[1] > 4
    multiplied = all(isinstance(node.op, Dot) for node, _ in fgraph.clients[constant])
    return "F" if tall and multiplied else "C"


class NativeFunction:
    """A rewritten graph from one float vector to its joined outputs, behind a C pointer.

    Unless it is to be `fast`, it takes no cached code and inlines no mathematics.
    Pickles hold the rewritten graph, so that every process rounds alike.
    """

    def __init__(self, rewritten: FunctionGraph, n_in: int, n_out: int, fast: bool = True) -> None:
        self._fast = fast
        constants = [x for node in rewritten.toposort() for x in node.inputs if _is_data(x)]
        lifted = {constant: constant.type() for constant in dict.fromkeys(constants)}
        self.cost, self.large_matrix = estimate_cost(rewritten), has_large_matrix(rewritten)
        # Any further input is a generator that the rewrites left unused.
        self._flat, self.outputs = rewritten.inputs[0], clone_replace(rewritten.outputs, lifted)
        self.data = {
            variable: np.array(x.data, order=_best_order(x, rewritten))
            for x, variable in lifted.items()
        }
        self._sizes = n_in, n_out
        self._compile()

    def part(
        self, outputs: list[Any], n_out: int, given: dict[Any, Array] | None = None
    ) -> "NativeFunction":
        """Compile a part of the graph. The values of the `given` variables lead its data."""
        part, given = object.__new__(NativeFunction), given or {}
        fresh = {x: x.type() for x in given}
        part._flat, part.outputs = self._flat, clone_replace(outputs, fresh)
        used = set(graph_inputs(part.outputs))
        part.data = {fresh[x]: array for x, array in given.items()}
        part.data |= {x: array for x, array in self.data.items() if x in used}
        part._sizes, part._fast = (self._sizes[0], n_out), self._fast
        part._compile()
        return part

    def _compile(self) -> None:
        from pytensor.graph.destroyhandler import DestroyHandler
        from pytensor.link.numba.cache import compile_numba_function_src
        from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache

        fgraph = FunctionGraph([self._flat, *self.data], self.outputs, clone=True)
        # Inplace operations are only right in the order that the rewrites arranged for them.
        fgraph.attach_feature(DestroyHandler())
        with pytensor.config.change_flags(numba__cache=self._fast and pytensor.config.numba__cache):
            graph, graph_key = numba_funcify_ensure_cache(fgraph)
        data = ", ".join(
            f"{'carray' if array.flags.c_contiguous else 'farray'}"
            f"(as_pointer(link[{i}]), {array.shape}, np.{array.dtype.type.__name__})"
            for i, array in enumerate(self.data.values(), start=1)
        )
        n_in, n_out = self._sizes
        copies = "".join(
            (_COPY if x.ndim else _COPY_SCALAR).format(
                index=i, n_out=n_out, ravel=".ravel()" * (x.ndim > 1)
            )
            for i, x in enumerate(self.outputs)
        )
        source = _WRAPPER.format(n_in=n_in, n_out=n_out, data=data, copies=copies, done=DONE)
        recipe = f"{__name__}{graph_key}{source}{pytensor.config.numba__fastmath}{VERSION}"
        key = hashlib.sha256(recipe.encode()).hexdigest() if graph_key and self._fast else None
        names = dict(__name__=__name__, np=np, as_pointer=as_pointer)
        names |= dict(carray=numba.carray, farray=numba.farray)
        function = compile_numba_function_src(
            source, "evaluate", names | {"graph": graph}, cache_key=key
        )
        pipeline = _Vectorised if self._fast else SelfContained
        self._cfunc = numba.cfunc(_SIGNATURE, cache=bool(key), pipeline_class=pipeline)(function)
        self.address: int = self._cfunc.address

    def link(self) -> Array:
        """Return a fresh status word followed by the addresses of the data."""
        return np.array([0, *(array.ctypes.data for array in self.data.values())], dtype=np.int64)

    def finishes(self, flat: Array, out: Array, link: Array) -> bool:
        """Fill `out` from Python, and say whether that succeeded."""
        link[0] = PENDING
        SIGNATURE(self.address)(*(ctypes.c_void_p(x.ctypes.data) for x in (flat, out, link)))
        return bool(link[0] == DONE)

    def __getstate__(self) -> dict:
        return {k: v for k, v in self.__dict__.items() if k not in ("_cfunc", "address")}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        self._compile()


def compile_native(rewrite: Any, n_in: int, n_out: int, fast: bool = True) -> NativeFunction | None:
    """Compile the graph that `rewrite()` returns, or give None if it needs the interpreter."""
    with warnings.catch_warnings(), collector_paused():
        warnings.filterwarnings("error", _OBJECT_MODE)
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)  # no user can act on it
        try:
            return NativeFunction(rewrite(), n_in, n_out, fast)
        except Exception as error:
            if _OBJECT_MODE not in str(error):
                _log.warning("numba could not compile the model, so Python runs it: %s", error)
            return None
