"""A model's latents as a map needs them: their predictors' slopes, and the compiled factors."""

import logging
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs
from scipy import sparse

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.model.checks import kind_of
from pymc_restore.model.code.dims import plain_distribution
from pymc_restore.model.code.graph import COMPILE_LOCK, FlatFunction, freeze, stabilised
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.latents.linear_forms import CONSTANT
from pymc_restore.model.latents.predictors import PRODUCT, Reading, read_predictors, set_of
from pymc_restore.model.normal_priors import follows_unknowns
from pymc_restore.model.target import Target

_log = logging.getLogger("pymc_restore")
_MOST_PARAMETERS = 4
_JITTER = 0.1  # so that no two elements are equal by chance
_NEARLY_NORMAL = {
    *("NormalRV", "MvNormalRV", "PrecisionMvNormalRV", "ZeroSumNormalRV", "RandomWalkRV"),
    *("AutoRegressiveRV", "CARRV", "ICARRV", "FlatRV", "StudentTRV", "LaplaceRV", "LogisticRV"),
}
_NORMAL_IF_TRANSFORMED = {("LogNormalRV", "log"), ("LogitNormal", "logodds")}


def candidates(model: Any, target: Target) -> Array:
    """Say which places of the flat vector have a prior that a latent could have.

    A vector whose prior follows other unknowns is a funnel. There any family on the line will do,
    as will one that a normal can stand in for.
    """
    found, layout = np.zeros(target.layout.flat_size, bool), target.layout
    for value in (x for x in model.value_vars if x.dtype == "float64"):
        rv, places = model.values_to_rvs[value], found[layout.slices[value.name]]
        kind = kind_of(plain_distribution(rv))
        transform = getattr(model.rvs_to_transforms.get(rv), "name", None)
        on_the_line = transform in (None, "zerosum")
        if places.size > 1 and follows_unknowns(model, rv):
            normal = (kind, transform) in _NORMAL_IF_TRANSFORMED
            places[:] = on_the_line or normal or value.name in target.normal_priors
        else:
            places[:] = on_the_line and kind in _NEARLY_NORMAL
    return found


class Latents:
    """The rows of all the predictors, stacked. Row i's value is `right[i]` times the symbols.

    How the density depends on a row may change with a few `parameters`. For their distances d
    from a centre, `left` is also times exp(rates . d), and `tilts[k]` is that times d[k]. Rows
    that are `shaped` by the same parameters are one of the `groups`, and share their rates. The
    centre and the rates are the constants of a map.

    Features are numbered as compiled code has them: one, the factors, and then `products`.
    """

    def __init__(self, reading: Reading, layout: Layout) -> None:
        self._reading, self._layout, symbols = reading, layout, reading.symbols
        self.mask, self.differences, predictors = (
            reading.latents,
            reading.differences,
            reading.predictors,
        )
        parameters = set_of([x for predictor in predictors for x in predictor.parameters])[
            :_MOST_PARAMETERS
        ]
        self.parameters = np.array([layout.slices[x.name].start for x in parameters], int)
        shaped = np.array(
            [[x in predictor.parameters for x in parameters] for predictor in predictors], bool
        )
        # One likelihood may have several predictors, whose slopes nearly cancel.
        _, first, groups = np.unique(shaped @ 2 ** np.arange(len(parameters)), True, True)
        self.shaped = shaped[first]
        self._constants = pt.tensor(
            "constants", shape=(1 + first.size, len(parameters)), dtype="float64"
        )
        self.n_constants = (1 + first.size) * len(parameters)
        lefts, tilts = [x.left for x in predictors], []
        if parameters:
            distances = pt.stack([x.sum() for x in parameters]) - self._constants[0]
            growths = pt.exp((self._constants[1:] * distances).sum(axis=1))
            ids = symbols.factors_of(
                pt.concatenate([distances, growths]), (sum(self.shaped.shape),)
            )
            for p in np.flatnonzero(shaped.any(axis=1)):
                lefts[p] = symbols.times(lefts[p], ids[len(parameters) + groups[p]])
            for k, column in enumerate(shaped.T * 1.0):
                tilts.append(
                    [symbols.times(x * predictor, ids[k]) for x, predictor in zip(lefts, column)]
                )
        stacks = [
            sparse.vstack(list(map(symbols.widened, forms)), "csr")
            for forms in (lefts, [x.right for x in predictors], *tilts)
        ]
        self._rows, self.latent = abs(stacks[0]) @ (symbols.latent != CONSTANT) > 0, symbols.latent
        self.left, self.right, *self.tilts = stacks = [x[self._rows] for x in stacks]
        owners = np.repeat(np.arange(len(lefts)), [x.shape[0] for x in lefts])[self._rows]
        self.groups, self.kinds = groups[owners], np.array([x.kind for x in predictors])[owners]
        self.even = np.array([x.even for x in predictors])[owners]
        self._number_features(np.unique(np.concatenate([x.indices for x in stacks])))

    def _number_features(self, used: Array) -> None:
        """Keep the features that the `used` symbols need, and the tensors of their factors."""
        symbols = self._reading.symbols
        parents, factors = symbols.features.first, symbols.features.second
        needed, new = np.zeros(parents.size, bool), symbols.feature[used]
        while (new := new[new > 0]).size:
            needed[new], new = True, parents[new]
        self._tensors = [
            x for x, ids in symbols.factors.items() if np.isin(ids, factors[needed]).any()
        ]
        ids = np.concatenate(
            [np.empty(0, int), *(symbols.factors[x].ravel() for x in self._tensors)]
        )
        self.n_factors, ranks = ids.size, 1 + ids.searchsorted(factors)
        made = needed & (parents > 0)
        numbers = np.where(made, ids.size + np.cumsum(made), ranks * needed)
        self.products = np.column_stack([numbers[parents[made]], ranks[made]])
        self.feature = numbers[symbols.feature]

    @cached_property
    def factors(self) -> tuple[FlatFunction, Array]:
        """The function of the factors, and the places of its inputs.

        After those it takes the constants and a gradient in the factors, and after the factors it
        gives the gradient in the inputs. One compilation then serves both ways.
        """
        graph, layout = self._reading.graph, self._layout
        used = set(graph_inputs(self._tensors))
        inputs, variables = zip(*(x for x in zip(graph.inputs, layout.variables) if x[0] in used))
        sources = np.concatenate([np.r_[layout.slices[v.name]] for v in variables])
        by = pt.tensor("by", shape=(self.n_factors,), dtype="float64")
        outputs, total, start = [x.astype("float64") for x in self._tensors], pt.zeros(()), 0
        for tensor, output in zip(self._tensors, outputs):
            size = self._reading.symbols.factors[tensor].size
            total, start = total + (by[start : start + size] * output.ravel()).sum(), start + size
        real = [x for x, v in zip(inputs, variables) if not v.discrete]
        slopes = dict(zip(real, pytensor.grad(total, real, disconnected_inputs="ignore")))
        outputs += [slopes.get(x, pt.zeros(v.size)) for x, v in zip(inputs, variables)]
        more = [x for x in (self._constants, by) if all(x.type.shape)]
        extended = Layout(
            [*variables, *(Variable(f" {x.name}", x.type.shape, x.dtype) for x in more)]
        )
        function = FlatFunction(
            [*inputs, *more], outputs, extended, self.n_factors + sources.size, {}
        )
        return function, np.where(self.mask[sources], layout.flat_size, sources)

    @cached_property
    def _slopes(self) -> Any:
        """The function behind `slopes`. Each predictor is marked where its nodes take it."""
        graph, copies, values = self._reading.graph, dict[Any, Any](), []
        wanted: dict[Any, list] = {}
        for predictor in self._reading.predictors:
            for node in predictor.nodes:
                wanted.setdefault(node, []).append(predictor)
        marked: dict[int, Any] = {}
        for node in graph.toposort():
            inputs = [copies.get(x, x) for x in node.inputs]
            for predictor in wanted.get(node, ()):
                tensor_copy = copies.get(predictor.tensor, predictor.tensor)
                mark = marked.setdefault(id(predictor), tensor_copy.copy())
                inputs = [
                    mark if x is predictor.tensor else new for x, new in zip(node.inputs, inputs)
                ]
            copies |= zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs)
        marks = [marked[id(x)] for x in self._reading.predictors]
        logp = copies[graph.outputs[0]]
        found = pytensor.grad(logp, marks, disconnected_inputs="ignore", null_gradients="return")
        slopes = []
        for x, mark, slope in zip(self._reading.predictors, marks, found):
            slope = slope if isinstance(slope.type, pt.TensorType) else pt.zeros_like(mark)
            # A product's slope is minus half its precision, so this line has that precision.
            values.append(mark if x.kind == PRODUCT else mark * x.scale)
            slopes.append(2 * slope * mark / x.scale**2 if x.kind == PRODUCT else slope / x.scale)
        return Interpreter(graph.inputs, [*values, *slopes])

    def compiles(self) -> bool:
        """Compile the factors and differentiate the predictors. Say whether both succeed."""
        try:
            with COMPILE_LOCK:
                return bool(self._slopes and self.factors[0].native)
        except Exception as error:
            _log.debug("The latents' map could not be compiled: %r", error)
            return False

    def slopes(self, flats: Array) -> tuple[Array, Array]:
        """Return each row's value at some flat vectors, and the log density's slope in it."""
        both = np.full((len(flats), 2, self._rows.size), np.nan)
        with COMPILE_LOCK:
            for flat, row in zip(flats, both):
                with suppress(Exception):  # far from the mass, say; the other points will do
                    found = self._slopes(*self._layout.to_point(flat).values())
                    row[:] = np.concatenate(found, axis=None).reshape(2, -1)
        return both[:, 0, self._rows], both[:, 1, self._rows]


def _to_read(target: Target, allowed: Array) -> Any:
    """Return the log density, with normals in the place of any allowed priors that have one."""
    slices, terms = target.layout.slices, list(target.factors)
    normals = {k: x for k, x in target.normal_priors.items() if allowed[slices[k]].any()}
    for i, variable in enumerate(target.layout.variables):
        terms[i] = normals.get(variable.name, terms[i])
    return stabilised(target.values, *freeze([pt.add(*terms)])) if normals else target.stable_logp


def read_latents(
    target: Target, allowed: Array, latent_scales: bool = False, as_in_0_4: bool = False
) -> Latents | None:
    """Find latents among the `allowed` places of the flat vector.

    None if there are none whose distribution follows any other unknown.
    """
    layout, flat = target.layout, target.initial.copy()
    reals = layout.order[layout.n_discrete :]
    flat[reals] += _JITTER * np.random.default_rng(0).standard_normal(reals.size)
    try:
        with COMPILE_LOCK, np.errstate(all="ignore"):
            logp, ways = _to_read(target, allowed), (latent_scales, as_in_0_4)
            reading = read_predictors(target.values, logp, layout, flat, allowed, *ways)
            latents = Latents(reading, layout) if reading.predictors else None
    except Exception as error:  # the model can still be sampled as it is written
        _log.debug("The latents could not be read: %r", error)
        return None
    return latents if latents and latents.n_factors else None
