"""Draws from a model's prior, on the transformed scale."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes

from pymc_restore.backends.pymc.checks import is_proper
from pymc_restore.backends.pymc.dims import lowered
from pymc_restore.backends.pymc.graph import COMPILE_LOCK, freeze
from pymc_restore.backends.pymc.per_model import once_per_model
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout

_JOINT_DRAWS = 64


class RandomGraph:
    """Seeded draws of some random outputs, from any thread. Compiling pays only for `many`.

    Unless the data are `frozen`, draws follow any change to them.
    """

    def __init__(self, outputs: list[Any], many: bool, frozen: bool = True) -> None:
        outputs = replace_rng_nodes(freeze(outputs) if frozen else lowered(outputs))
        if many:
            with suppress(Exception), warnings.catch_warnings():  # numba lacks some distributions
                warnings.simplefilter("ignore")
                self._function = compile_function([], outputs, mode="NUMBA")
                self._function()
                return
        self._function = compile_function([], outputs, mode="FAST_COMPILE")

    def __call__(self, rng: np.random.Generator, n: int) -> list[list[Array]]:
        """Evaluate the outputs `n` times."""
        with COMPILE_LOCK, np.errstate(all="ignore"):
            for generator in find_rng_nodes(self._function.maker.fgraph.outputs):
                generator.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
            return [self._function() for _ in range(n)]


def prior_sampler(
    model: Any, many: bool, frozen: bool = True
) -> Callable[[np.random.Generator, int], Array]:
    """Return `draw(rng, n)`, which gives flat vectors. Flat priors stay at their initial value."""
    initvals = model.rvs_to_initial_values
    with COMPILE_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        outputs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={
                rv: "prior" if is_proper(rv) else initvals.get(rv) for rv in model.free_RVs
            },
            return_transformed=True,
        )
        graph = RandomGraph(outputs, many, frozen)

    def draw(rng: np.random.Generator, n: int) -> Array:
        return np.array([np.concatenate(x, axis=None) for x in graph(rng, n)], dtype=float)

    return draw


class Starts:
    """Any number of start points, spread like the prior.

    A few joint draws are recombined, since each draw takes far longer than an optimiser run.
    Coordinates that cannot be drawn scatter on many scales around the initial point.
    """

    def __init__(self, model: Any, layout: Layout, initial: Array, rng: np.random.Generator):
        self.layout = layout
        self.initial = initial[layout.order]
        draws = np.full((_JOINT_DRAWS, layout.size), np.nan)
        try:
            draw = once_per_model(model, "prior", lambda: prior_sampler(model, False, frozen=False))
            draws[:] = draw(rng, _JOINT_DRAWS)[:, layout.order]
        except Exception:  # a prior with no random method, or one whose parameters overflow
            pass
        missing = ~(np.abs(draws) < layout.limit)
        layout.allow(np.median(np.abs(draws), axis=0))
        missing[:, layout.n_discrete :] |= (draws == draws[0]).all(axis=0)[layout.n_discrete :]
        self._wide = missing.all(axis=0)
        self._draws = np.where(missing, self.initial + rng.normal(size=draws.shape), draws)
        low, high = np.quantile(self._draws, [0.16, 0.84], axis=0)
        self.spread: Array = np.where(high > low, (high - low) / 2, 0.5)

    def without(self, reals: Array) -> "Starts":
        """Return starts that lack some real coordinates, given as a mask."""
        part = copy.copy(self)
        part.layout = self.layout.without(reals)
        for name in ("initial", "spread", "_wide", "_draws"):
            setattr(part, name, getattr(self, name)[..., ~reals])
        return part

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` states."""
        layout, shape = self.layout, (n, self.layout.size)
        rows = rng.integers(_JOINT_DRAWS, size=shape)
        joint = rng.random(n) < 0.25
        rows[joint] = rows[joint, :1]
        noise = 0.3 * self.spread * rng.normal(size=shape)
        noise[joint, : layout.n_discrete] = 0  # keeps constraints such as a fixed total
        states = np.take_along_axis(self._draws, rows, axis=0) + noise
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
