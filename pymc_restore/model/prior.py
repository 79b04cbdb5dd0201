"""Draws from a model's prior, on the transformed scale."""

import copy
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes
from pytensor.graph.replace import graph_replace

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.checks import is_proper
from pymc_restore.model.code.graph import COMPILE_LOCK, freeze
from pymc_restore.model.code.interpreter import Interpreter

_JOINT_DRAWS = 64


class RandomGraph:
    """Seeded draws of some random outputs, from any thread. Compiling pays only for `many`."""

    def __init__(self, outputs: list[Any], many: bool) -> None:
        outputs, self._compiled = freeze(outputs), None
        generators = {x: x.type() for x in find_rng_nodes(outputs)}
        self._generators = list(generators.values())
        self._outputs = graph_replace(outputs, generators) if generators else outputs
        self._interpreted = Interpreter(self._generators, self._outputs)
        if many:
            with suppress(Exception), warnings.catch_warnings():  # numba lacks some distributions
                warnings.simplefilter("ignore")
                (function := compile_function([], replace_rng_nodes(outputs), mode="NUMBA"))()
                self._compiled = function

    def _seeded(self, rng: np.random.Generator) -> list[np.random.Generator]:
        return [np.random.default_rng(rng.integers(2**63)) for _ in self._generators]

    def __call__(self, rng: np.random.Generator, n: int) -> list[list[Array]]:
        """Evaluate the outputs `n` times."""
        with COMPILE_LOCK, np.errstate(all="ignore"):
            if not self._compiled:
                return [self._interpreted(*self._seeded(rng)) for _ in range(n)]
            for generator in find_rng_nodes(self._compiled.maker.fgraph.outputs):
                generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
            return [self._compiled() for _ in range(n)]

    def given(self, rng: np.random.Generator, held: dict[int, Array]) -> list[Array]:
        """Draw the other outputs, with those at some indices `held` at values."""
        inputs = [*self._generators, *(self._outputs[i] for i in held)]
        others = [x for i, x in enumerate(self._outputs) if i not in held]
        with COMPILE_LOCK:
            return Interpreter(inputs, others)(*self._seeded(rng), *held.values())


def initial_graph(model: Any, strategies: Mapping[Any, Any]) -> list[Any]:
    """Return the value variables' first values, by PyMC's strategies for those."""
    with COMPILE_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=dict(strategies),
            return_transformed=True,
        )


def prior_graph(model: Any, many: bool) -> RandomGraph:
    """Return the prior of the value variables. Flat priors stay at their initial value."""
    initvals = model.rvs_to_initial_values
    strategies = {rv: "prior" if is_proper(rv) else initvals.get(rv) for rv in model.free_RVs}
    return RandomGraph(initial_graph(model, strategies), many)


def flat_draws(graph: RandomGraph, rng: np.random.Generator, n: int) -> Array:
    """Return `n` draws of a prior's graph, as flat vectors."""
    return np.array([np.concatenate(x, axis=None) for x in graph(rng, n)], dtype=float)


class Starts:
    """Any number of start points, spread like the prior.

    A few joint draws are recombined, since each draw takes far longer than an optimiser run.
    Coordinates that cannot be drawn scatter on many scales around the initial point.
    """

    def __init__(self, model: Any, layout: Layout, initial: Array, rng: np.random.Generator):
        self.layout = layout
        self.initial = np.nan_to_num(initial[layout.order], posinf=0, neginf=0)  # a mean overflowed
        draws = np.full((_JOINT_DRAWS, layout.size), np.nan)
        self._graph: RandomGraph | None = None
        with suppress(Exception):  # a prior with no random method, or one whose parameters overflow
            graph = prior_graph(model, many=False)
            draws[:], self._graph = flat_draws(graph, rng, _JOINT_DRAWS)[:, layout.order], graph
        layout.allow(draws, self.initial)
        missing = ~(np.abs(draws) < layout.limit)
        missing[:, layout.n_discrete :] |= (draws == draws[0]).all(axis=0)[layout.n_discrete :]
        self._wide = missing.all(axis=0)
        self.joint_draws = np.where(missing, self.initial + rng.normal(size=draws.shape), draws)
        low, self.median, high = np.quantile(self.joint_draws, [0.16, 0.5, 0.84], axis=0)
        self.spread: Array = np.where(high > low, (high - low) / 2, 0.5)
        # About as far from the median as the prior has mass. One that cannot be drawn has no end.
        self.reach: Array = np.maximum(
            2 * np.abs(self.joint_draws - self.median).max(axis=0), 1e-300
        )
        self.reach[self._wide] *= np.where(layout.limit < 1e3, 2, 200)[self._wide]

    def __getstate__(self) -> dict:
        return vars(self) | {"_graph": None}  # workers only recombine the draws

    def without(self, dropped: Array) -> "Starts":
        """Return starts that lack some coordinates, given as a mask."""
        part = copy.copy(self)
        part.layout, part._graph = self.layout.without(dropped), self._graph
        for name in ("initial", "median", "spread", "reach", "_wide", "joint_draws"):
            setattr(part, name, getattr(self, name)[..., ~dropped])
        return part

    def redrawn(self, flat: Array, names: Collection[str], rng: np.random.Generator) -> Array:
        """Return a state with some variables drawn given the others, if the prior can do that."""
        layout, new = self.layout, flat.copy()
        point = enumerate(layout.to_point(flat).items())
        held = {i: value for i, (name, value) in point if name not in names}
        if self._graph and names:
            with suppress(Exception):  # parameters that are out of their range
                slices = (where for name, where in layout.slices.items() if name in names)
                for where, value in zip(slices, self._graph.given(rng, held)):
                    new[where] = np.ravel(value)
        return np.where(np.abs(new) < layout.flat_limit, new, flat)[layout.order]

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` states."""
        layout, shape = self.layout, (n, self.layout.size)
        rows = rng.integers(_JOINT_DRAWS, size=shape)
        joint = rng.random(n) < 0.25
        rows[joint] = rows[joint, :1]
        noise = 0.3 * self.spread * rng.normal(size=shape)
        noise[joint, : layout.n_discrete] = 0  # keeps constraints such as a fixed total
        states = np.take_along_axis(self.joint_draws, rows, axis=0) + noise
        reach = np.where(layout.limit < 1e3, 0.7, 3.0)[self._wide]
        offsets = states[:, self._wide] - self.initial[self._wide]
        states[:, self._wide] = self.initial[self._wide] + offsets * 10 ** (
            reach * rng.random((n, 1)) ** 2
        )
        return snap(layout, states)


def snap(layout: Layout, states: Array) -> Array:
    """Round the integers of some states, and move every coordinate within its bounds."""
    states[..., : layout.n_discrete] = np.rint(states[..., : layout.n_discrete])
    return np.clip(states, layout.lower, layout.upper)
