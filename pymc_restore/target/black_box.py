"""A plain Python function as a term of a model's log density."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_restore._jit import Array
from pymc_restore.errors import check_flag
from pymc_restore.target.batches import is_gathering, through_batch


def _checked(result: Any, shape: tuple[int, ...], source: Callable, wanted: str) -> Array:
    """Return a user's result as floats, or say how it differs from what is `wanted`."""
    name = getattr(source, "__name__", repr(source))
    try:
        array = np.asarray(result)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must return {wanted}, but it returned {result!r:.80}.")
    if array.shape != shape:
        hint = " Sum the terms." * (array.ndim > len(shape))
        raise ValueError(
            f"`{name}` must return {wanted}, of shape {shape}, but it returned shape "
            f"{array.shape}.{hint}"
        )
    return array.astype(float)


class BlackBox(Op):
    """Calls a function unless its first input, the log prior, is -inf or NaN."""

    def __init__(self, function: Callable, vectorized: bool, gradient: Callable | None) -> None:
        self.function, self.vectorized, self.gradient = function, vectorized, gradient

    def make_node(self, *inputs: Any) -> Apply:
        """Take the log prior, and then the function's arguments."""
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], [pt.dscalar()])

    def call_with_rows(self, *batches: Array) -> Array:
        """Call a vectorized function."""
        wanted = "one log likelihood for each row"
        return _checked(self.function(*batches), (len(batches[0]),), self.function, wanted)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        """Give the function copies, since PyTensor would not notice it changing its arguments."""
        log_prior, *arguments = map(np.array, inputs)
        value: Any = -np.inf
        if log_prior > -np.inf and self.vectorized:
            value = through_batch(self.call_with_rows, arguments)
        elif is_gathering():
            value = 0.0
        elif log_prior > -np.inf:
            value = _checked(self.function(*arguments), (), self.function, "a log likelihood")
        output_storage[0][0] = np.asarray(value, dtype=float)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Keep the log prior out of the gradient."""
        return [[False], *[[True]] * (len(node.inputs) - 1)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient, if the user gave one."""
        if self.gradient is None:
            raise NotImplementedError("This black box was given no `gradient`.")
        parts = _Gradient(self.gradient, self.vectorized).make_node(*inputs).outputs
        return [DisconnectedType()(), *(cotangents[0] * part for part in parts)]

    L_op = pullback  # its name in PyTensor 2


class _Gradient(Op):
    def __init__(self, function: Callable, vectorized: bool) -> None:
        self.function, self.vectorized = function, vectorized

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self, inputs, [pt.tensor(dtype="float64", shape=x.type.shape) for x in inputs[1:]]
        )

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        log_prior, *arguments = map(np.array, inputs)
        arguments = [x[None] if self.vectorized else x for x in arguments]
        parts: Any = [np.zeros(x.shape) for x in arguments]
        if log_prior > -np.inf:
            parts = self.function(*arguments)
            parts = (parts,) if len(arguments) == 1 and not isinstance(parts, tuple) else parts
        if not isinstance(parts, tuple | list) or len(parts) != len(arguments):
            raise TypeError(
                f"`gradient` must return a tuple with an array for each of the {len(arguments)} "
                f"inputs, but it returned {parts!r:.80}."
            )
        for storage, part, x in zip(output_storage, parts, arguments):
            part = _checked(part, x.shape, self.function, "a gradient like each input")
            storage[0] = part[0, ...] if self.vectorized else part


def boxes_in(outputs: list[Any]) -> list[Apply]:
    """List the calls to black boxes that some outputs depend on."""
    return [x.owner for x in ancestors(outputs) if x.owner and isinstance(x.owner.op, BlackBox)]


def can_batch(logp: Any) -> bool:
    """Whether a graph has vectorized boxes, none of whose results feeds another box."""
    boxes = boxes_in([logp])
    feeding = boxes_in([x for box in boxes for x in box.inputs])
    return any(box.op.vectorized for box in boxes) and not feeding


def _log_prior(inputs: list[Any]) -> Any:
    """Add up the terms of the model so far that can rule out the inputs' values."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return pt.zeros(())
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
    tensors = [pt.as_tensor_variable(x) for x in inputs]
    box = BlackBox(function, check_flag("vectorized", vectorized), gradient)
    return box(_log_prior(tensors), *tensors)
