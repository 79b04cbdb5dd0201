"""Functions whose maxima are good starts for the optimiser: a model with a part of it changed.

They run in Python, since a few dozen calls are not worth compiling.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.math import Sum

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.graph import COMPILE_LOCK
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.python.black_box import runs_users_code
from pymc_restore.model.target import Target

_POWER = 1e-4  # of a weakened prior


class _Term:
    """A scalar with its gradient. Beside the value variables, it may take one integer."""

    def __init__(self, target: Target, term: Any, index: Sequence[Any] = ()) -> None:
        used, layout = set(graph_inputs([term])), target.layout
        values, self._variables = zip(
            *(x for x in zip(target.values, layout.variables) if x[0] in used)
        )
        self._slices = [layout.slices[v.name] for v in self._variables]
        self.names = {v.name for v in self._variables}
        reals = [x for x, v in zip(values, self._variables) if not v.discrete]
        self._reals = np.r_[*(layout.slices[v.name] for v in self._variables if not v.discrete)]
        slopes = pytensor.grad(term, reals, disconnected_inputs="ignore")
        self._function = Interpreter([*values, *index], [term, *slopes])

    def arguments(self, flat: Array) -> Iterator[Array]:
        return (
            flat[x].reshape(v.shape).astype(v.dtype) for x, v in zip(self._slices, self._variables)
        )

    def add(self, flat: Array, index: int, gradient: Array) -> float:
        """Return the term's value, and add its slopes to a flat gradient."""
        value, *slopes = self._function.run(*self.arguments(flat), np.array(index))
        gradient[self._reals] += np.concatenate(slopes, axis=None)
        return float(value)

    @classmethod
    def of(cls, target: Target, term: Any, index: Sequence[Any] = ()) -> "_Term | None":
        """Return a term, unless it has no gradient, or would call the user's code or a loop."""
        if runs_users_code(term):
            return None
        with suppress(Exception), COMPILE_LOCK:
            if (found := cls(target, term, index))._function.is_flat:
                with suppress(Exception):  # this call only makes the inner functions
                    found._function(*found.arguments(target.initial), np.array(0))
                return found
        return None


@dataclass(frozen=True)
class Guide:
    """A multiple of some terms, to add to the log density or to maximise `alone`."""

    terms: tuple[_Term, ...]
    factor: float = 1.0
    alone: bool = False
    index: int = 0

    @property
    def names(self) -> set[str]:
        """The variables that it depends on."""
        return set().union(*(term.names for term in self.terms))

    def __add__(self, other: "Guide") -> "Guide":
        return Guide(self.terms + other.terms, self.factor)

    def __call__(self, flat: Array) -> tuple[float, Array]:
        """Return the value at a flat vector, or -inf where that fails, and the gradient."""
        gradient, value = np.zeros(flat.size), np.nan
        with suppress(Exception), COMPILE_LOCK, np.errstate(all="ignore"):
            value = self.factor * sum(term.add(flat, self.index, gradient) for term in self.terms)
        gradient = np.where(np.isfinite(gradient), self.factor * gradient, 0.0)
        return value if np.isfinite(value) else -np.inf, gradient


def weakened_priors(target: Target) -> dict[str, Guide]:
    """Return, for each real variable, what raises its prior to a small power."""
    priors = zip(target.layout.variables, target.factors)
    terms = {v.name: _Term.of(target, factor) for v, factor in priors if not v.discrete}
    return {name: Guide((term,), _POWER - 1) for name, term in terms.items() if term}


def _is(x: Any, kind: type) -> bool:
    return bool(x.owner) and isinstance(getattr(x.owner.op, "scalar_op", None), kind)


def _log(x: Any) -> Any:
    """Return a logarithm that undoes any exponential, which would underflow far from its peak."""
    if _is(x, ps.Exp):
        return x.owner.inputs[0]
    if _is(x, ps.Mul):
        return sum(map(_log, x.owner.inputs))
    return _log(x.owner.inputs[0]) - _log(x.owner.inputs[1]) if _is(x, ps.TrueDiv) else pt.log(x)


def _addends(x: Any) -> list[Any]:
    return [y for operand in x.owner.inputs for y in _addends(operand)] if _is(x, ps.Add) else [x]


def _summands(x: Any) -> list[Any]:
    """If a tensor is the log of a sum of exponentials, return those logs along first axes."""
    op, inputs = x.owner.op, x.owner.inputs
    if type(op).__name__ == "LogAddExp":
        return [y[None] for y in inputs]
    if _is(x, ps.Log) and _is(inputs[0], ps.Add):
        logs = [y for y in _addends(inputs[0]) if any(_is(z, ps.Exp) for z in ancestors([y]))]
        return [_log(y)[None] for y in logs] if len(logs) > 1 else []
    if _is(x, ps.Log) and inputs[0].owner and isinstance(op := inputs[0].owner.op, Sum):
        inputs = [_log(inputs[0].owner.inputs[0])]
    elif type(op).__name__ != "LogSumExp":
        return []
    return [pt.moveaxis(inputs[0], op.axis[0], 0) if op.axis else inputs[0].ravel()]


def alternatives(target: Target) -> list[Guide]:
    """Return each term of each sum of densities, as in a mixture or a `logaddexp`."""
    guides, index = [], pt.lscalar("index")
    point = target.layout.to_point(target.initial).values()
    for x in (x for x in ancestors(target.factors) if x.owner):
        for stack in _summands(x):
            if term := _Term.of(target, stack[index].sum(), [index]):
                with suppress(Exception), COMPILE_LOCK:
                    (count,) = Interpreter(target.values, [stack.shape[0]])(*point)
                    guides += [Guide((term,), alone=True, index=k) for k in range(int(count))]
    return guides
