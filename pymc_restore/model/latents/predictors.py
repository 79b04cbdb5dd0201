"""Read from a log density's graph which unknowns are latents, and the predictors that they make.

A *predictor* is linear in the latents, and the density is not linear in it: a prior's standardised
residual, or the argument of a link. An unknown that would make one nonlinear is no latent.
All this only shapes a map, so a wrong reading cannot change the density that is sampled.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from scipy import sparse

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.latents.linear_forms import Form, Symbols
from pymc_restore.model.latents.linear_ops import Algebra, cumulative_axis, name_of

CURVED, LINEAR, PRODUCT = range(3)  # how the density depends on a predictor
_ADDITIVE = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Switch", "Sum", "DimShuffle", "MakeVector"}
_ADDITIVE |= {"Cast", "Identity", "Alloc", "Reshape", "SpecifyShape", "ViewOp", "Join"}
_NO_LINKS = {"Sin", "Cos", "Tan", "Scan"}  # nothing like a normal passes through these


class Predictor(NamedTuple):
    """A tensor in the `nodes` that use it, and its form times any `scale` of its squares.

    A `PRODUCT` is that of two forms, as in the quadratic form of a CAR prior. `parameters` are
    the scalar unknowns that shape the density's dependence on it, such as a dispersion. The
    density is `even` in a residual.
    """

    tensor: Any
    nodes: list[Any]
    kind: int
    left: Form
    right: Form
    scale: Any = 1.0
    parameters: tuple[Any, ...] = ()
    even: bool = False


class Reading(NamedTuple):
    """A graph's predictors. In turn, each of the `differences` subtracts one place from another."""

    graph: FunctionGraph
    symbols: Symbols
    latents: Array  # a mask of the flat vector
    differences: Array
    predictors: list[Predictor]


class _Demoted(Exception):
    """Some unknowns cannot be latents."""


class _Differenced(Exception):
    """Some latents are better written as differences."""


def _additive(graph: FunctionGraph) -> set[Any]:
    """Return the tensors that are only scaled and added on their way to the log density."""
    found: set[Any] = set()
    for node in reversed(graph.toposort()):
        for x in (*node.outputs, *(x for x in node.inputs if not x.owner)):
            users = [user for user, _ in graph.clients[x] if user.outputs and _bears(user)]
            if all(name_of(user) in _ADDITIVE and user.outputs[0] in found for user in users):
                found.add(x)
    return found


def _bears(node: Any) -> bool:
    """Whether a gradient can pass through a node."""
    return any(getattr(x, "dtype", "").startswith("float") for x in node.outputs)


class _Walk:
    """One pass through a graph, for one choice of latents."""

    def __init__(
        self, graph: FunctionGraph, values: dict, layout: Layout, basis: Any, latent_scales: bool
    ) -> None:
        self._latent_scales = latent_scales
        self.graph, self.additive = graph, _additive(graph)
        self.symbols = Symbols(layout.flat_size)
        self.algebra = Algebra(self.symbols, values, set(graph.inputs))
        self.bent: dict[Any, Array] = {}  # the latents of each tensor that is not linear in them
        self.found: dict[Any, Predictor] = {}
        for x, variable in zip(graph.inputs, layout.variables):
            entries = basis[layout.slices[variable.name]].tocoo()
            if entries.nnz:
                form = self.symbols.form(variable.size, entries.row, entries.col + 1, entries.data)
                rest = np.diff(form.indptr) == 0
                if rest.any():
                    offsets = np.where(rest, np.arange(rest.size), -1)
                    form = self.symbols.total(
                        [form, self.symbols.gather(self.algebra.form(x), offsets)]
                    )
                self.algebra.forms[x] = form

    def _refuse_mixtures(self, node: Any, linear: list[Array], bent: list[Array]) -> None:
        """Demote the unknowns that keep a node from being linear in the others."""
        name, everything = name_of(node), np.any([*linear, *bent], axis=0)
        if name in _NO_LINKS:
            raise _Demoted(everything)
        sides = [np.any(bent, axis=0)] * bool(bent) + linear
        if not linear or all((x == everything).all() for x in (sides[:1] if bent else sides)):
            return
        if self._latent_scales and name == "TrueDiv" and bent and min(map(np.sum, sides)) > 1:
            return
        if name in ("Mul", "TrueDiv") or (name == "Dot" and not bent):
            if len(sides) > 1:
                raise _Demoted(min(sides, key=np.sum))
        elif bent and node.outputs[0] not in self.additive:
            raise _Demoted(sides[0])

    def _is_even(self, node: Any) -> bool:
        name, values = name_of(node), self.algebra.values
        return name in ("Sqr", "Abs") or (name == "Pow" and (values[node.inputs[1]] == 2).all())

    def _scale(self, node: Any) -> tuple[Any, tuple[int, ...], Any] | None:
        """Return the root of what first multiplies a node's squares, its shape, and the product."""
        name, tensor, values = name_of(node), node.outputs[0], self.algebra.values
        scales, power = name == "Mul" or self._is_even(node), 1.0 if name == "Abs" else 0.5
        shape, scale, inner_shape = values[tensor].shape, None, ()
        while scales and len(users := self.graph.clients[tensor]) == 1:
            user, place = users[0]
            kind = name_of(user)
            if kind not in ("Mul", "TrueDiv", "Neg", "Sum", "DimShuffle") or (
                kind == "TrueDiv" and place
            ):
                break
            for i, x in enumerate(user.inputs):
                if x in self.algebra.varying and x is not tensor and not self._has_latents(x):
                    aligned = values[user.outputs[0]].shape == shape and kind != "DimShuffle"
                    if aligned or values[x].size == 1:
                        x, inner_shape = (
                            (x, np.broadcast_shapes(inner_shape, values[x].shape))
                            if aligned
                            else (x.sum(), inner_shape)
                        )
                        x = abs(x) ** (-power if kind == "TrueDiv" and i else power)
                        scale = x if scale is None else scale * x
            tensor = user.outputs[0]
        return None if scale is None else (scale, inner_shape, tensor)

    def _has_latents(self, tensor: Any) -> bool:
        return tensor in self.bent or tensor in self.algebra.forms

    def _predictors(self, node: Any, linear: list[Any]) -> list[tuple[Any, Predictor]]:
        algebra, name, output = self.algebra, name_of(node), node.outputs[0]
        additive = name in _ADDITIVE and output in self.additive
        if additive and name == "Mul" and len(linear) == 2:
            others = [x for x in node.inputs if not self._has_latents(x)]
            shape = algebra.values[output].shape
            left, right = algebra.product(linear[0], others, shape), algebra.form(linear[1], shape)
            users = [user for user, _ in self.graph.clients[output]]
            return [(node, Predictor(output, users, PRODUCT, left, right))]
        kind = LINEAR if additive and name not in ("Mul", "TrueDiv") else CURVED
        forms = algebra.forms
        return [((x, kind), Predictor(x, [node], kind, forms[x], forms[x])) for x in set_of(linear)]

    def visit(self, node: Any) -> None:
        """Give a node's outputs their forms, or note the predictors that it takes."""
        algebra, name = self.algebra, name_of(node)
        if name in ("Shape", "Shape_i") or algebra.varying.isdisjoint(node.inputs):
            return
        algebra.varying.update(node.outputs)
        linear = [x for x in node.inputs if x in algebra.forms]
        bent = [self.bent[x] for x in node.inputs if x in self.bent]
        if linear and not bent:
            shape = algebra.values[node.outputs[0]].shape
            for axis in cumulative_axis(node, shape):
                if len(steps := self.symbols.steps(algebra.forms[linear[0]], shape, axis)):
                    raise _Differenced(steps)
            forms = {x: form for x in node.outputs if (form := algebra.apply(x)) is not None}
            if len(forms) == len(node.outputs):
                algebra.forms |= {
                    x: form for x, form in forms.items() if self.symbols.support(form).any()
                }
                return
        if linear or bent:
            supports = [self.symbols.support(algebra.forms[x]) for x in linear]
            self._refuse_mixtures(node, supports, bent)
            self.bent |= dict.fromkeys(node.outputs, np.any([*supports, *bent], axis=0))
            for key, new in self._predictors(node, linear) if _bears(node) else ():
                self.found[key] = new._replace(
                    nodes=[*getattr(self.found.get(key), "nodes", ()), *new.nodes]
                )

    def _parameters(self, nodes: list[Any]) -> tuple[Any, ...]:
        """Return the scalar unknowns that meet the results of some nodes, other than in a sum."""
        nodes, met = list(nodes), []
        for node in nodes:  # grows as it goes
            if node.outputs[0] not in self.additive or name_of(node) in ("Mul", "TrueDiv"):
                met += [
                    x for x in node.inputs if x in self.algebra.varying and not self._has_latents(x)
                ]
            users = (user for x in node.outputs for user, _ in self.graph.clients[x])
            nodes += [x for x in set_of(list(users)) if _bears(x) and x not in nodes]
        unknowns, values = set(graph_inputs(met)), self.algebra.values
        real = (x for x in self.graph.inputs if x.dtype == "float64" and values[x].size == 1)
        return tuple(x for x in real if x in unknowns and not self._has_latents(x))

    def predictors(self, as_in_0_4: bool) -> Iterator[Predictor]:
        """Yield those that were found. A tensor's square stands apart from its other uses."""
        for x in self.found.values():
            if as_in_0_4:
                yield self._scaled(x)._replace(parameters=self._parameters(x.nodes))
                continue
            squares = [node for node in x.nodes if x.kind == CURVED and self._is_even(node)]
            rest = [node for node in x.nodes if node not in squares]
            for nodes in filter(None, [rest, *([node] for node in squares)]):
                parameters, even = self._parameters(nodes), nodes is not rest
                yield self._scaled(x._replace(nodes=nodes, parameters=parameters, even=even))

    def _scaled(self, predictor: Predictor) -> Predictor:
        """Move into a predictor whatever scales its square, so that its curvature is fixed."""
        node = predictor.tensor.owner if predictor.kind == PRODUCT else predictor.nodes[0]
        alone = predictor.kind == PRODUCT or (len(predictor.nodes) == 1 and name_of(node) != "Mul")
        if not (alone and (found := self._scale(node))):
            return predictor
        shape, (scale, inner_shape, product) = self.algebra.values[predictor.tensor].shape, found
        if np.broadcast_shapes(shape, inner_shape) != shape:
            return predictor
        left, right = (
            self.algebra.scaled_by_graph(x, shape, scale, inner_shape)
            for x in (predictor.left, predictor.right)
        )
        # Following the scale's own unknowns a second time would partly undo this.
        later = self._parameters([user for user, _ in self.graph.clients[product] if _bears(user)])
        return predictor._replace(left=left, right=right, scale=scale, parameters=later)


def set_of(items: list[Any]) -> list[Any]:
    """Drop repeats, and keep the order."""
    return list(dict.fromkeys(items))


def _without_checks(inputs: list[Any], logp: Any) -> FunctionGraph:
    graph = FunctionGraph(inputs, [logp], clone=True)
    for node in graph.toposort():
        if isinstance(node.op, CheckAndRaise) and node in graph.apply_nodes:
            graph.replace(node.outputs[0], node.inputs[0])
    return graph


def read_predictors(
    inputs: list[Any],
    logp: Any,
    layout: Layout,
    flat: Array,
    candidates: Array,
    latent_scales: bool,
    as_in_0_4: bool,
) -> Reading:
    """Choose latents among some places of the flat vector, given an ordinary point `flat`.

    With `latent_scales`, a vector that sets the scale of a residual may be latent too. The
    residual's site cannot follow it, so the map is rougher, but its rows have fixed weights.
    A stored map may need the factors that a reading `as_in_0_4` gives.
    """
    graph = _without_checks(inputs, logp)
    nodes = graph.toposort()
    tensors = set_of([x for node in nodes for x in (*node.inputs, *node.outputs)] + graph.inputs)
    found = Interpreter(graph.inputs, tensors)(*layout.to_point(flat).values())
    values = {
        x: np.asarray(v) if isinstance(x.type, pt.TensorType) else v for x, v in zip(tensors, found)
    }
    latents, differences = candidates.copy(), np.empty((0, 2), int)
    basis = sparse.diags_array(latents * 1.0).tocsr()
    while True:
        basis.eliminate_zeros()
        walk = _Walk(graph, values, layout, basis, latent_scales)
        try:
            for node in nodes:
                walk.visit(node)
            predictors = list(walk.predictors(as_in_0_4))
            return Reading(graph, walk.symbols, latents, differences, predictors)
        except _Demoted as demoted:
            latents &= abs(basis) @ demoted.args[0] == 0
            differences, basis = differences[:0], sparse.diags_array(latents * 1.0).tocsr()
        except _Differenced as differenced:
            steps = differenced.args[0]
            differences = np.vstack([steps, differences])
            basis = basis - basis @ sparse.csr_array((np.ones(len(steps)), steps.T), basis.shape)
