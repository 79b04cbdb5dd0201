"""What each linear operation of a graph does to forms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_restore.core.arrays import Array
from pymc_restore.model.latents.linear_forms import CONSTANT, Form, Symbols, TooDense

_LARGEST_PRODUCT = 5e7  # multiplications


def name_of(node: Any) -> str:
    """Name a node's operation, whether it is applied to elements, to blocks or to the whole."""
    op = getattr(node.op, "core_op", node.op)
    elementwise = type(op).__name__ == "Elemwise"
    return type(op.scalar_op if elementwise else op).__name__


def _positions(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


@dataclass
class Algebra:
    """The forms so far. `values` has every tensor at one point, and `varying` the unknown ones."""

    symbols: Symbols
    values: dict[Any, Array]
    varying: set[Any]
    forms: dict[Any, Form] = field(default_factory=dict)
    inverses: dict[Any, Any] = field(default_factory=dict)

    def _moved(self, node: Any, index: int, output: int) -> Array | None:
        """Return the element of one input that each of the output's is, or -1. None if it mixes."""
        inputs = [self.values[x] for x in node.inputs]
        inputs = [0 * np.isnan(x).astype(x.dtype) if _is_real(x) else x for x in inputs]
        inputs[index] = 1.0 + _positions(inputs[index].shape)
        result: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            node.op.perform(node, inputs, result)
        except Exception:
            return None
        moved = np.asarray(result[output][0]) - 1
        valid = (moved == np.rint(moved)) & (moved >= -1) & (moved < inputs[index].size)
        return moved.astype(int) if valid.all() else None

    def rearrangement(self, tensor: Any) -> dict[Any, list[Array]]:
        """Say which inputs' elements a tensor's are, if it only moves and adds them."""
        node = tensor.owner
        if hasattr(node.op, "scalar_op") or hasattr(node.op, "fgraph"):
            return {}
        real = [i for i, x in enumerate(node.inputs) if _is_real(self.values[x])]
        others = (x for i, x in enumerate(node.inputs) if i not in real)
        if self.varying.intersection(others):
            return {}
        found: dict[Any, list[Array]] = {}
        total = 0.0
        for i in real:
            if (moved := self._moved(node, i, tensor.index)) is None:
                return {}
            found.setdefault(node.inputs[i], []).append(moved)
            total = total + np.append(self.values[node.inputs[i]], 0)[moved]
        return found if real and np.allclose(total, self.values[tensor], 1e-6, 0, True) else {}

    def _factors(self, tensor: Any, inverse: bool) -> Array:
        """Number a tensor's elements as factors. Copies of one element share a number."""
        if tensor.owner and len(moves := self.rearrangement(tensor)) == 1:
            ((source, moved),) = moves.items()
            if len(moved) == 1 and (moved[0] >= 0).all() and source not in self.forms:
                return self._factors(source, inverse).ravel()[moved[0]]
        factor = self.inverses.setdefault(tensor, 1 / tensor) if inverse else tensor
        return self.symbols.factors_of(factor, self.values[tensor].shape)

    def _coefficients(self, tensor: Any, inverse: bool = False) -> tuple[Array, Array]:
        """Return the weight and the factor of each element of a tensor without latents."""
        value = self.values[tensor].astype(float)
        if tensor in self.varying:
            return np.ones(value.shape), self._factors(tensor, inverse)
        return 1 / value if inverse else value, np.broadcast_to(CONSTANT, value.shape)

    def _times(self, form: Form, shape: tuple, weights: Array, factors: Array) -> Form:
        whole = np.broadcast_shapes(shape, weights.shape)
        links = (np.broadcast_to(x, whole).ravel() for x in (_positions(shape), weights, factors))
        rows = _positions(whole).ravel()
        return self.symbols.combine(form, rows.size, rows, *links)

    def form(self, tensor: Any, shape: tuple[int, ...] | None = None) -> Form:
        """Return a tensor's form, broadcast to a shape. Without latents it is an offset."""
        full_shape = self.values[tensor].shape
        form = self.forms.get(tensor)
        if form is None:
            form = self._times(self.symbols.ones(), (), *self._coefficients(tensor))
        if shape in (None, full_shape):
            return form
        return self.symbols.gather(form, np.broadcast_to(_positions(full_shape), shape or ()))

    def scaled(self, form: Form, shape: tuple, tensor: Any, inverse: bool = False) -> Form:
        """Multiply or divide a form by a tensor without latents."""
        return self._times(form, shape, *self._coefficients(tensor, inverse))

    def scaled_by_graph(self, form: Form, shape: tuple, graph: Any, graph_shape: tuple) -> Form:
        """Multiply a form by a new tensor, whose shape is `graph_shape`."""
        return self._times(
            form, shape, np.ones(graph_shape), self.symbols.factors_of(graph, graph_shape)
        )

    def product(self, tensor: Any, others: list[Any], shape: tuple[int, ...]) -> Form:
        """Return the form of a tensor times others that have no latents."""
        form = self.form(tensor, shape)
        for other in others:
            form = self.scaled(form, shape, other)
        return form

    def _matmul(self, tensor: Any, weights: Array, factors: Array, matrix_first: bool) -> Form:
        """Multiply by a matrix from one side. Both operands have two axes or more."""
        sources = _positions(self.values[tensor].shape)
        if sources.ndim == 1:
            sources = sources[:, None] if matrix_first else sources[None]
        mine, other = (np.s_[..., None, :, :], np.s_[..., None])[:: 1 if matrix_first else -1]
        links = np.broadcast_arrays(sources[mine], weights[other], factors[other])
        if links[0].size > _LARGEST_PRODUCT:
            raise TooDense
        rows = _positions(links[0][..., 0, :].shape)
        kept = np.nonzero(links[1])
        at = np.broadcast_to(rows[..., None, :], links[0].shape)[kept]
        return self.symbols.combine(self.forms[tensor], rows.size, at, *(x[kept] for x in links))

    def _dot(self, node: Any) -> Form:
        first = node.inputs[0] not in self.forms
        matrix, tensor = node.inputs[:: 1 if first else -1]
        weights, factors = self._coefficients(matrix)
        if weights.ndim == 1:
            axes = np.s_[None] if first else np.s_[:, None]
            weights, factors = weights[axes], factors[axes]
        return self._matmul(tensor, weights, factors, first)

    def _solve(self, node: Any) -> Form:
        matrix, tensor = node.inputs
        shape, op = self.values[matrix].shape, getattr(node.op, "core_op", node.op)
        weights, factors = np.tri(shape[-1]), np.array(CONSTANT)
        weights = np.broadcast_to(weights if op.lower else weights.T, shape)
        if matrix in self.varying:
            inverse = self.inverses.setdefault(node, pt.linalg.inv(matrix))
            factors = self.symbols.factors_of(inverse, shape)
        else:
            weights = weights * np.linalg.inv(self.values[matrix])
        factors = np.broadcast_to(factors, shape)
        if op.b_ndim == 2:
            return self._matmul(tensor, weights, factors, True)
        # A vector on the right is a row that the transpose multiplies.
        links = np.broadcast_arrays(
            _positions(self.values[tensor].shape)[..., None, :], weights, factors
        )
        rows = np.broadcast_to(_positions(links[0].shape[:-1])[..., None], links[0].shape)
        size = self.values[node.outputs[0]].size
        return self.symbols.combine(self.forms[tensor], size, *(x.ravel() for x in (rows, *links)))

    def _switch(self, node: Any, shape: tuple[int, ...]) -> Form:
        condition, parts = node.inputs[0], []
        for branch, chosen in zip(node.inputs[1:], (pt.neq, pt.eq)):
            mask = self.inverses.setdefault((condition, chosen), chosen(condition, 0))
            self.values[mask] = (self.values[condition] != 0) == (chosen is pt.neq)
            self.varying |= {mask} if condition in self.varying else set()
            parts.append(self.scaled(self.form(branch, shape), shape, mask))
        return self.symbols.total(parts)

    def apply(self, output: Any) -> Form | None:
        """Return the form of a node's output, or None if that is not linear in the latents."""
        node = output.owner
        name, inputs, symbols = name_of(node), node.inputs, self.symbols
        shape, linear = self.values[output].shape, [x for x in inputs if x in self.forms]
        if not _is_real(self.values[output]):
            return None
        if name in ("Add", "Identity", "Cast"):
            return symbols.total([self.form(x, shape) for x in inputs])
        if name == "Sub":
            return symbols.total([self.form(inputs[0], shape), -self.form(inputs[1], shape)])
        if name in ("Neg", "Second"):
            return (-1 if name == "Neg" else 1) * self.form(inputs[-1], shape)
        if name == "Mul" and len(linear) == 1:
            return self.product(linear[0], [x for x in inputs if x is not linear[0]], shape)
        if name == "TrueDiv" and inputs[1] not in self.forms:
            return self.scaled(self.form(inputs[0], shape), shape, inputs[1], inverse=True)
        if name == "Switch" and inputs[0] not in self.forms:
            return self._switch(node, shape)
        if name == "Dot" and len(linear) == 1:
            return self._dot(node)
        if name == "SolveTriangular" and inputs[0] not in self.forms:
            return self._solve(node)
        input_shape = self.values[inputs[0]].shape
        if name == "Sum":
            axes = range(len(input_shape)) if node.op.axis is None else node.op.axis
            rows = np.broadcast_to(
                np.expand_dims(_positions(shape), tuple(axes)), input_shape
            ).ravel()
            plain = np.arange(rows.size), np.ones(rows.size), np.full(rows.size, CONSTANT)
            return symbols.combine(self.forms[inputs[0]], int(np.prod(shape)), rows, *plain)
        if axis := cumulative_axis(node, shape):
            return symbols.cumulative(self.forms[inputs[0]], shape, axis[0])
        moves = self.rearrangement(output)
        parts = [symbols.gather(self.form(x), at) for x in moves for at in moves[x]]
        return symbols.total(parts) if parts else None


def cumulative_axis(node: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axis of a cumulative sum's output, or nothing for another operation."""
    if type(node.op).__name__ != "CumOp" or node.op.mode != "add":
        return ()
    return ((node.op.axis or 0) % len(shape),)


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"
