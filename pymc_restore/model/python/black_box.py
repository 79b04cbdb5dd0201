"""A plain Python function as a term of a model's log density."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.ops import ViewOp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import Sum

from pymc_restore.core.arrays import Array
from pymc_restore.errors import check_flag, warn
from pymc_restore.model.python.results import Shapes, WrongResult, checked, name_of, with_derived

_here = threading.local()
_models_with_boxes = WeakSet[Any]()


@contextmanager
def intercepted(instead: Callable[[Any, list[Array]], Any] | None) -> Iterator[None]:
    """Have this thread's boxes return `instead(op, arguments)`, and not call their functions."""
    outer, _here.instead = getattr(_here, "instead", None), instead
    try:
        yield
    finally:
        _here.instead = outer


def _result(op: Any, arguments: list[Array]) -> Any:
    instead = getattr(_here, "instead", None)
    return instead(op, arguments) if instead else op.call([arguments])[0]


def _stacked(rows: Sequence[Sequence[Array]]) -> list[Array]:
    return [np.array(column) for column in zip(*rows)]


class BlackBox(Op):
    """Calls a function unless its first input, the log prior, is -inf or NaN."""

    def __init__(self, function: Callable, vectorized: bool, gradient: Callable | None) -> None:
        self.function, self.vectorized, self.gradient = function, vectorized, gradient
        self.shapes: Shapes = {}  # of the derived values, once a call has shown them

    def make_node(self, *inputs: Any) -> Apply:
        """Take the log prior, and then the function's arguments."""
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], [pt.dscalar()])

    @property
    def box(self) -> "BlackBox":
        """The box that a call is for, as its gradient also has it."""
        return self

    def _joined(self, result: Any, rows: tuple[int, ...]) -> Array:
        values, shapes = with_derived(result, rows, self.function)
        if not np.isfinite(values[..., 0]).any():  # no draw is there, so anything goes
            return values[..., :1]
        if shapes and shapes != (known := self.shapes or shapes):
            raise WrongResult(
                f"{name_of(self.function)} must always return derived values of the same names and "
                f"shapes, but it returned {known} and then {shapes}."
            )
        self.shapes = self.shapes or shapes
        return values

    def call(self, rows: Sequence[Sequence[Array]]) -> list[Array]:
        """Return the log likelihood for each row of arguments, and then any derived values."""
        if self.vectorized:
            return list(self._joined(self.function(*_stacked(rows)), (len(rows),)))
        # It gets copies, since it may change its arguments.
        return [self._joined(self.function(*map(np.array, row)), ()) for row in rows]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        """Evaluate at one point."""
        log_prior, *arguments = map(np.array, inputs)
        value = _result(self, arguments) if log_prior > -np.inf else -np.inf
        output_storage[0][0] = np.array(np.ravel(value)[0], dtype=float)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Keep the log prior out of the gradient."""
        return [[False], *[[True]] * (len(node.inputs) - 1)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient, if the user gave one."""
        if self.gradient is None:
            raise NotImplementedError("This black box was given no `gradient`.")
        parts = _Gradient(self, self.gradient).make_node(*inputs).outputs
        return [DisconnectedType()(), *(cotangents[0] * part for part in parts)]

    L_op = pullback  # its name in PyTensor 2


class _Gradient(Op):
    def __init__(self, box: BlackBox, function: Callable) -> None:
        self.box, self.function, self.vectorized = box, function, box.vectorized

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self, inputs, [pt.tensor(dtype="float64", shape=x.type.shape) for x in inputs[1:]]
        )

    def _parts(self, arguments: list[Array]) -> list[Array]:
        parts = self.function(*arguments)
        parts = (parts,) if len(arguments) == 1 and not isinstance(parts, tuple) else parts
        if not isinstance(parts, tuple | list) or len(parts) != len(arguments):
            raise WrongResult(
                f"`gradient` must return a tuple with an array for each of the {len(arguments)} "
                f"inputs, but it returned {parts!r:.80}."
            )
        wanted = "a gradient like each input"
        return [checked(part, x.shape, self.function, wanted) for part, x in zip(parts, arguments)]

    def call(self, rows: Sequence[Sequence[Array]]) -> list[Array]:
        if self.vectorized:
            return [np.concatenate(row, axis=None) for row in zip(*self._parts(_stacked(rows)))]
        return [np.concatenate(self._parts([*map(np.array, row)]), axis=None) for row in rows]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        log_prior, *arguments = map(np.array, inputs)
        ends = np.cumsum([x.size for x in arguments])
        joined = np.zeros(ends[-1]) + (_result(self, arguments) if log_prior > -np.inf else 0.0)
        for storage, part, x in zip(output_storage, np.split(joined, ends[:-1]), arguments):
            storage[0] = part.reshape(x.shape)


def boxes_in(outputs: list[Any]) -> list[Apply]:
    """List the calls to black boxes that some outputs depend on."""
    return [x.owner for x in ancestors(outputs) if x.owner and isinstance(x.owner.op, BlackBox)]


def warn_of_unused_box(model: Any) -> None:
    """Warn if `black_box` was called for a model, but nothing in the model has its result."""
    if model in _models_with_boxes and not boxes_in(list(model.named_vars.values())):
        warn(
            "The result of `black_box` is not part of the model, so the draws ignore it. Add it, "
            'as in `pm.Potential("likelihood", black_box(...))`.'
        )


def is_opaque(op: Any) -> bool:
    """Whether an operation runs any code but PyTensor's and PyMC's."""
    op = getattr(op, "core_op", op)
    inner = op.fgraph.apply_nodes if hasattr(op, "fgraph") else ()
    theirs = type(op).__module__.split(".")[0] in ("pytensor", "pymc")
    wrapper = type(op).__name__ in ("FromFunctionOp", "JAXOp")
    return not theirs or wrapper or any(is_opaque(node.op) for node in inner)


def runs_users_code(term: Any) -> bool:
    """Whether any operation in a graph is opaque."""
    return any(x.owner and is_opaque(x.owner.op) for x in ancestors([term]))


def separable_boxes(logp: Any) -> list[BlackBox]:
    """List a graph's boxes, if nothing else in it can be slow and none of them feeds another."""
    boxes = boxes_in([logp])
    others = (x.owner for x in ancestors([logp]) if x.owner and x.owner not in boxes)
    if boxes_in([x for box in boxes for x in box.inputs]) or any(is_opaque(x.op) for x in others):
        return []
    return [box.op for box in boxes]


def _is_a_term(box: Any, total: Any) -> bool:
    """Whether a box's result enters a total by being added to it, once."""
    if total is box:
        return True
    op, inputs = total.owner.op, total.owner.inputs
    adds = isinstance(op, Sum | MakeVector | ViewOp) or isinstance(getattr(op, "scalar_op", 0), Add)
    ways = [x for x in inputs if box in ancestors([x])]
    unspread = len(ways) == 1 and (
        ways[0].ndim == 0 == total.ndim or isinstance(op, Sum | MakeVector)
    )
    return adds and unspread and _is_a_term(box, ways[0])


def are_terms(logp: Any) -> bool:
    """Whether a density is the rest of its graph plus the results of its boxes, all different."""
    boxes = boxes_in([logp])
    distinct = len({box.op for box in boxes}) == len(boxes)
    return distinct and all(_is_a_term(box.outputs[0], logp) for box in boxes)


def _log_prior(inputs: list[Any]) -> Any:
    """Add up the terms of the model so far that can rule out the inputs' values."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return pt.zeros(())
    _models_with_boxes.add(model.root)
    used = set(ancestors(inputs))
    terms = [pm.logp(rv, rv, warn_rvs=False) for rv in model.free_RVs if rv in used]
    terms += [x for x in model.potentials if not boxes_in([x])]
    return sum((x.sum() for x in terms), pt.zeros(()))


def black_box(
    function: Callable, *inputs: Any, vectorized: bool = False, gradient: Callable | None = None
) -> Any:
    """Turn a Python function into a log likelihood for `pm.Potential`, under any sampler.

    The function is never called where the inputs' priors, or the potentials that the model has so
    far, give zero density.

    Parameters
    ----------
    function : callable
        Takes a NumPy array for each input, and returns the log likelihood. It may return -inf.
        If it returns ``(value, dict)``, the dict's numbers are stored with each draw, with no
        further calls: by `sample` in the posterior, and by `RestoreStep` among the sampler stats.
    *inputs : tensor_like
        Variables of the model, expressions of them, or data.
    vectorized : bool, default False
        Each input has a leading batch axis, and the function returns one value for each row.
    gradient : callable, optional
        Takes the same arguments. Returns an array shaped like the input, or a tuple with one for
        each input if there are several.

    Returns
    -------
    TensorVariable
        A scalar.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.Exponential("rate", 1)
    ...     _ = pm.Potential("likelihood", black_box(lambda r: 3 * np.log(r) - 2 * r, rate))
    """
    if not callable(function):
        raise TypeError(f"`function` must be callable, and come before its inputs: {function!r}.")
    if not (gradient is None or callable(gradient)):
        raise TypeError(f"`gradient` must be a function or None, not {gradient!r}.")
    if not inputs:
        raise TypeError("Pass the function's inputs after it, as in `black_box(f, theta)`.")
    tensors = [
        pt.as_tensor_variable(x.values if isinstance(x, xr.DataArray) else x) for x in inputs
    ]
    box = BlackBox(function, check_flag("vectorized", vectorized), gradient)
    return box(_log_prior(tensors), *tensors)
