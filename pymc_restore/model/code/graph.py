"""A graph of a model's value variables as a function of the flat vector."""

import copy
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.link.numba.linker import NumbaLinker
from pytensor.link.vm import VMLinker
from pytensor.tensor.random.type import RandomType

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import BeyondTable
from pymc_restore.jit.callback import Callback
from pymc_restore.jit.density import Pointer
from pymc_restore.model.code.cost import INTERPRETED_COST
from pymc_restore.model.code.dims import lowered
from pymc_restore.model.code.interpreter import value_of
from pymc_restore.model.code.native import NativeFunction, compile_native
from pymc_restore.model.code.recent import remembered
from pymc_restore.model.python.black_box import is_opaque
from pymc_restore.model.python.results import BUGS

# PyTensor's compiler is not safe to enter from two threads.
COMPILE_LOCK = threading.RLock()
_FEW_OPERATIONS = 100


def python_mode() -> Mode:
    """Return a mode with no compilation step, which still rewrites for numerical stability."""
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run")
    return mode.excluding("fusion", "inplace", "cxx_only", "BlasOpt")


def shared_data(outputs: Sequence[Any]) -> list[SharedVariable]:
    """List the shared variables, such as `pm.Data`, that the outputs depend on."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in shared if not isinstance(x.type, RandomType)]


def freeze(outputs: Sequence[Any]) -> list[Any]:
    """Replace shared data by constants that hold their present values, and drop any dims."""
    outputs = lowered(outputs)
    constants = {x: x.type.constant_type(x.type, value_of(x)) for x in shared_data(outputs)}
    return graph_replace(list(outputs), constants) if constants else list(outputs)


def stabilised(values: Sequence[Any], logp: Any) -> Any:
    """Return a log density in canonical form, rewritten for numerical stability."""

    def rewritten() -> tuple[Sequence[Any], Any]:
        return values, rewrite_pregrad(clone_replace(logp))

    with COMPILE_LOCK:
        inputs, stable = remembered(values, [logp], "stable", rewritten)
    return clone_replace(stable, {x: new for x, new in zip(inputs, values) if x is not new})


def over_flat_vector(values: Sequence[Any], outputs: Sequence[Any], layout: Layout) -> tuple:
    """Return a vector input, and the outputs with each value variable cut from that vector."""
    flat = pt.tensor("flat", shape=(layout.flat_size,), dtype="float64")
    pieces = {}
    for value, variable in zip(values, layout.variables):
        where = layout.slices[variable.name]
        piece = flat[where].reshape(variable.shape) if variable.shape else flat[where.start]
        pieces[value] = piece.astype(variable.dtype)
    return flat, graph_replace(list(outputs), pieces, strict=False)


def _is_worth_compiling_around(outputs: Sequence[Any]) -> bool:
    """Whether a graph is slow to interpret, and all that numba lacks in it belongs to libraries.

    Numba calls a copy of such an operation, so it must be one that has no state.
    """
    ops = [x.owner.op for x in ancestors(outputs) if x.owner]
    foreign = [type(op) for op in ops if is_opaque(op)]
    return len(ops) > _FEW_OPERATIONS and all(
        hasattr(x, "__props__") and x.__module__ != "__main__" and "<" not in x.__qualname__
        for x in foreign
    )


class FlatFunction:
    """Outputs joined into one vector: native code where the graph compiles, else Python.

    Parameters
    ----------
    values, outputs, layout
        The graph, and the places of its inputs in the flat vector.
    n_out
        Total size of the outputs.
    compile_kwargs
        Passed to `pytensor.function`. A mode other than numba's rules out native code.
    fast
        Whether native code may come from a cache, and have its mathematics inlined.
    data
        Further inputs of the graph, with their values. The code does not depend on those.
    """

    def __init__(
        self,
        values: Sequence[Any],
        outputs: Sequence[Any],
        layout: Layout,
        n_out: int,
        compile_kwargs: dict[str, Any],
        fast: bool = True,
        data: dict[Any, Array] | None = None,
    ) -> None:
        self._graph = list(values), list(outputs), layout
        self._data = data or {}
        self.sizes = layout.flat_size, n_out
        self._limit = layout.flat_limit
        self._kwargs = {"on_unused_input": "ignore", **compile_kwargs}
        self._mode = self._kwargs.pop("mode", None)
        self._function: Any = None
        self._callback: Callback | None = None
        self._lock = threading.Lock()  # a PyTensor function keeps its values between operations
        self.native = None
        self._around: NativeFunction | None = None  # compiled, but for calls to Python
        mode = get_mode(self._mode or "NUMBA")
        if isinstance(mode.linker, NumbaLinker):
            self._mode = None
            inputs, arrays = [*values, *self._data], list(self._data.values())
            shapes = n_out, *((v.shape, v.dtype) for v in layout.variables)

            def rewrite() -> Any:
                return self._compile(mode, list(self._data)).maker.fgraph

            def build(may_call_python: bool = False) -> NativeFunction | None:
                return compile_native(rewrite, self.sizes, fast, arrays, may_call_python)

            with COMPILE_LOCK:
                plain = fast and not compile_kwargs
                native = remembered(inputs, outputs, shapes, build) if plain else build()
                if not native and _is_worth_compiling_around(outputs):
                    self._around = build(may_call_python=True)
            self.native = native and native.with_data(arrays)
        if not (self.native or self._around):
            self._python_function()

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one call."""
        return self.native.cost if self.native else INTERPRETED_COST

    def with_data(self, arrays: list[Array]) -> "FlatFunction":
        """Return the function for other values of its data, with nothing compiled again."""
        if not arrays:
            return self
        other = copy.copy(self)
        other._data = dict(zip(self._data, arrays))
        other.native = self.native and self.native.with_data(arrays)
        return other

    def _compile(self, mode: Mode, data: list[Any]) -> Any:
        """Make a function of the flat vector and some `data`. Any others become constants."""
        # The outputs are joined outside the graph. Inside it, a reshape moves up between
        # operations such as log(1 - sigmoid(x)), and hides them from the stabilising rewrites.
        flat, outputs = over_flat_vector(*self._graph)
        if others := [x for x in self._data if x not in data]:
            fixed = {x: x.type.constant_type(x.type, self._data[x]) for x in others}
            outputs = graph_replace(outputs, fixed, strict=False)
        mode = mode.including("local_check_parameter_to_ninf_switch")
        # It cancels the -inf of an invalid parameter against that of a truncation's mass.
        mode = mode.excluding("local_merge_switch_same_cond")
        return pytensor.function([flat, *data], outputs, mode=mode, **self._kwargs)

    def _python_function(self) -> Any:
        with COMPILE_LOCK:
            if self._function is None:
                self._function = self._compile(get_mode(self._mode or python_mode()), [])
                self._function.trust_input = True
        return self._function

    def overflows(self, flat: Array) -> bool:
        """Whether a point is so far out that an error there says nothing about the model."""
        return bool((np.abs(flat) > self._limit).any())

    def __call__(self, flat: Array) -> Array | float:
        """Evaluate in Python, which is also how native code's errors get their messages."""
        if self._around:
            out = np.empty(self.sizes[1])
            if self._around.finishes(np.ascontiguousarray(flat), out, self._around.link()):
                return out
        try:
            with self._lock, np.errstate(all="ignore"):
                outputs = (self._function or self._python_function())(flat)
                return np.concatenate(outputs, axis=None, dtype=float)
        except BeyondTable:
            return -np.inf
        except Exception as error:
            # No model has to handle an overflow. As a NaN, it is reported if there is mass there.
            if self.overflows(flat) and not isinstance(error, BUGS):
                return np.nan
            # PyTensor 2 attaches the node, and the error then cannot be pickled to leave a worker.
            for cause in filter(None, (error, error.__context__)):
                vars(cause).pop("__op_instance__", None)
            raise

    def pointer(self) -> Pointer:
        """Return what compiled code needs to call this function from one thread."""
        with COMPILE_LOCK:
            self._callback = self._callback or Callback(self, *self.sizes)
        if self.native is None:
            return Pointer(0, self._callback.address, np.zeros(1, np.int64))
        return Pointer(self.native.address, self._callback.address, self.native.link())

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_function": None, "_callback": None, "_lock": None}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state, _lock=threading.Lock())
