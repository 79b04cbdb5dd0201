"""A PyTensor graph compiled by numba to a C function, cached on disk."""

import ctypes
import importlib
import itertools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import DONE, PENDING, SIGNATURE
from pymc_restore.jit.collector import collector_paused
from pymc_restore.jit.decorators import as_pointer
from pymc_restore.jit.private import c_function
from pymc_restore.jit.store import Store, short_digest, source_digest
from pymc_restore.model.code.cost import Reading, count_nodes
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.code.to_numba import code_settings, to_numba

_log = logging.getLogger("pymc_restore")

_NOT_PICKLED = ("_cfunc", "address", "_link", "_rewritten", "_open")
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


def _is_data(variable: Any) -> bool:
    """Whether a constant is better passed at run time than compiled in.

    New data then reuse the cached code, and numba cannot cache large constants at all. Small
    integer arrays stay, because some operations are specialised on their indices.
    """
    if not isinstance(variable, Constant) or not isinstance(variable.data, np.ndarray):
        return False
    return variable.data.size > (16 if variable.data.dtype.kind == "f" else 50_000)


def _best_order(variable: Any, fgraph: FunctionGraph) -> Any:
    """Store a tall matrix by columns if it is only multiplied: BLAS is slow along short rows."""
    nodes = [node for node, _ in fgraph.clients[variable] if "Shape" not in type(node.op).__name__]
    if variable.ndim != 2 or not all(isinstance(node.op, Dot) for node in nodes):
        return "C"
    if isinstance(variable, Constant):
        return "F" if len(variable.data) > 4 * variable.data.shape[1] > 4 else "C"
    return "C" if variable.owner else "F"  # data are mostly tall, and so their transposes wide


class NativeFunction:
    """A rewritten graph from one float vector to its joined outputs, behind a C pointer.

    The graph's next inputs take the `arrays`, of any lengths that their types leave open. Unless
    it is to be `fast`, it takes no cached code and inlines no mathematics. Pickles hold the
    rewritten graph, so that every process rounds alike.
    """

    def __init__(
        self, rewritten: FunctionGraph, n_in: int, n_out: int, fast: bool, arrays: list[Array]
    ) -> None:
        # Any further input is a generator that the rewrites left unused.
        self._flat, *given = rewritten.inputs[: 1 + len(arrays)]
        nodes = rewritten.toposort()
        views = [x.out for x in nodes if isinstance(x.op, DimShuffle) and x.inputs[0] in given]
        constants = dict.fromkeys(x for node in nodes for x in node.inputs if _is_data(x))
        lifted = {x: x.type() for x in (*given, *views, *constants)}
        self.outputs = clone_replace(rewritten.outputs, lifted)
        self._orders = {new: _best_order(x, rewritten) for x, new in lifted.items()}
        self.data = {lifted[x]: np.array(x.data, order=self._orders[lifted[x]]) for x in constants}
        used = set(graph_inputs(self.outputs))
        self._open = {x: lifted[x] for x in (*given, *views) if lifted[x] in used}
        self._rewritten, self.nodes = rewritten, count_nodes(rewritten)
        self._sizes, self._fast = (n_in, n_out), fast
        self._take(arrays)
        if not arrays:
            del self._rewritten
        self._compile()

    def _take(self, arrays: list[Array]) -> None:
        given = self._rewritten.inputs[1 : 1 + len(arrays)]
        values = dict(zip(self._open, Interpreter(given, list(self._open))(*arrays)))
        ordered = {
            new: np.asarray(values[x], order=self._orders[new]) for x, new in self._open.items()
        }
        self.data = self.data | ordered
        vars(self).pop("_link", None)
        reading = Reading(self._rewritten, {x: np.shape(y) for x, y in zip(given, arrays)})
        self.cost, self.large_matrix = reading.cost(), reading.has_large_matrix()

    def with_data(self, arrays: list[Array]) -> "NativeFunction":
        """Return the same code, with other `arrays`."""
        if not arrays:
            return self
        other = object.__new__(NativeFunction)
        vars(other).update(vars(self))
        other._take(arrays)
        return other

    def _data_source(self) -> Iterator[str]:
        """Write each array as the wrapper reads it from a `link`."""
        lengths = (f"link[{i}]" for i in itertools.count(1 + len(self.data)))
        for i, x in enumerate(self.data, start=1):
            shape = "".join(f"{next(lengths) if n is None else n}, " for n in x.type.shape)
            kind = "farray" if self._orders.get(x) == "F" else "carray"
            yield f"{kind}(as_pointer(link[{i}]), ({shape}), np.{np.dtype(x.dtype).type.__name__})"

    def _compile(self) -> None:
        from pytensor.graph.destroyhandler import DestroyHandler

        fgraph = FunctionGraph([self._flat, *self.data], self.outputs, clone=True)
        # Inplace operations are only right in the order that the rewrites arranged for them.
        fgraph.attach_feature(DestroyHandler())
        graph, graph_key = to_numba(fgraph, self._fast)
        data = ", ".join(self._data_source())
        n_in, n_out = self._sizes
        copies = "".join(
            (_COPY if x.ndim else _COPY_SCALAR).format(
                index=i, n_out=n_out, ravel=".ravel()" * (x.ndim > 1)
            )
            for i, x in enumerate(self.outputs)
        )
        source = _WRAPPER.format(n_in=n_in, n_out=n_out, data=data, copies=copies, done=DONE)
        names = dict(__name__=__name__, np=np, as_pointer=as_pointer, graph=graph)
        names |= dict(carray=numba.carray, farray=numba.farray)
        exec(source, names)
        recipe = graph_key, source, *code_settings(), source_digest(__name__)
        store = Store.of_models("model", short_digest(*recipe))
        kept = store if graph_key and self._fast else None
        self._cfunc = c_function(names["evaluate"], _SIGNATURE, kept, self._fast)
        self.address: int = self._cfunc.address

    def link(self) -> Array:
        """Return a fresh status word, the addresses of the data, and their open lengths."""
        return self._link.copy()

    @cached_property
    def _link(self) -> Array:
        shapes = (zip(array.shape, x.type.shape) for x, array in self.data.items())
        lengths = [n for shape in shapes for n, fixed in shape if fixed is None]
        return np.array([0, *(x.ctypes.data for x in self.data.values()), *lengths], np.int64)

    def finishes(self, flat: Array, out: Array, link: Array) -> bool:
        """Fill `out` from Python, and say whether that succeeded."""
        link[0] = PENDING
        SIGNATURE(self.address)(*(ctypes.c_void_p(x.ctypes.data) for x in (flat, out, link)))
        return bool(link[0] == DONE)

    def __getstate__(self) -> dict:
        return {k: v for k, v in self.__dict__.items() if k not in _NOT_PICKLED}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        self._compile()


def compile_native(
    rewrite: Callable[[], FunctionGraph],
    sizes: tuple[int, int],
    fast: bool,
    arrays: list[Array],
    may_call_python: bool = False,
) -> NativeFunction | None:
    """Compile the graph that `rewrite()` returns, or give None if it needs the interpreter."""
    with suppress(ImportError):  # it adds filters of warnings, which the block below would discard
        importlib.import_module("pytensor.link.numba.dispatch")
    with warnings.catch_warnings(), collector_paused():
        warnings.filterwarnings("ignore" if may_call_python else "error", _OBJECT_MODE)
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)  # no user can act on it
        try:
            return NativeFunction(rewrite(), *sizes, fast, arrays)
        except Exception as error:
            if _OBJECT_MODE not in str(error):
                _log.warning("numba could not compile the model, so Python runs it: %s", error)
            return None
