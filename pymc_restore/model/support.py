"""Where a model's variables can lie."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.model.code.dims import has_dims, named_like, plain, plain_distribution
from pymc_restore.model.code.graph import freeze, python_mode
from pymc_restore.model.indices import own_table_length
from pymc_restore.model.prior import RandomGraph, initial_graph


def _fixed(expression: Any, otherwise: float) -> Any:
    """Evaluate a parameter, unless it depends on other random variables."""
    if any(isinstance(x.type, RandomType) for x in ancestors([expression])):
        return otherwise
    return expression.eval(mode="FAST_COMPILE")


def _integer_bounds(rv: Any) -> tuple[Any, Any]:
    """Bounds that hold whatever the other variables are. Wider ones only cost speed."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, int(inputs[-1].shape[-1].eval(mode=python_mode())) - 1
    if isinstance(op, pm.DiscreteUniform):
        return _fixed(inputs[-2], -math.inf), _fixed(inputs[-1], math.inf)
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, _fixed(op.dist_params(rv.owner)[0], math.inf)
    if isinstance(op, pm.Poisson | pm.NegativeBinomial | pm.Geometric | pm.Multinomial):
        return 0, math.inf
    return -math.inf, math.inf


def _logs(transform: Any, shape: tuple[int, ...]) -> Array:
    """Say which values a transform is known to exponentiate. Any other may be ordinary at 1000."""
    name, places = getattr(transform, "name", ""), np.arange(shape[-1]) if shape else np.array(0)
    if name == "chain":
        return np.any([_logs(x, shape) for x in transform.transform_list], axis=0)
    if name == "ordered":
        return (places > 0) | getattr(transform, "positive", False)
    if name in ("cholesky-cov-packed", "cholesky-cov"):
        return np.isin(places, np.cumsum(places + 1) - 1)  # the diagonal
    return np.full(places.shape, name in ("log", "logodds", "interval", "simplex"))


def initial_point(model: Any) -> dict[str, Array]:
    """Return the model's initial point."""
    if not model.value_vars:
        return {}
    graph = RandomGraph(initial_graph(model, model.rvs_to_initial_values), many=False)
    (values,) = graph(np.random.default_rng(0), 1)
    return {x.name: np.array(value, x.dtype) for x, value in zip(model.value_vars, values)}


def count_unknowns(model: Any) -> int:
    """Count a model's unknowns, or fewer, without making any array of their size."""
    total = 0
    for value in model.value_vars:
        rv = model.values_to_rvs[value]
        shape, dims = list(value.type.shape), model.named_vars_to_dims.get(rv.name, ())
        # These transforms take one from the length of an axis.
        fewer = getattr(model.rvs_to_transforms.get(rv), "name", "") in ("simplex", "zerosum")
        for axis in (i for i, n in enumerate(shape) if n is None and value.ndim == rv.ndim):
            length: Any = model.dim_lengths.get(dims[axis]) if len(dims) == rv.ndim else None
            with suppress(Exception):  # it depends on another unknown, and is counted later
                if hasattr(length, "get_value"):
                    shape[axis] = int(length.get_value()) - fewer
                else:
                    shape[axis] = int(*constant_fold(freeze([plain(rv).shape[axis]]))) - fewer
        total += math.prod(1 if n is None else n for n in shape)
    return total


def read_layout(model: Any, point: dict[str, Array], priors: Sequence[Any] = ()) -> Layout:
    """Lay out a model's value variables, with shapes taken from a point.

    An integer of an unknown family that indexes a table in its own term of `priors` keeps to that.
    """
    variables, values = [], {x: point[x.name] for x in model.value_vars}
    for value, prior in zip_longest(model.value_vars, priors[: len(values)]):
        rv = model.values_to_rvs[value]
        transform = model.rvs_to_transforms.get(rv)
        bounds = -math.inf, math.inf
        if type(transform).__name__ == "CircularTransform":  # `pymc.dims` has one of its own
            # The density repeats along the line, and one period holds all of its mass.
            bounds = -math.pi, math.pi
        elif np.dtype(value.dtype).kind != "f" and transform is None:
            bounds = _integer_bounds(plain_distribution(rv))
            if has_dims(rv):
                bounds = np.min(bounds[0]), np.max(bounds[1])
            elif prior is not None and np.isinf(bounds[0]).all() and np.isinf(bounds[1]).all():
                bounds = (0, n - 1) if (n := own_table_length(value, prior, values)) else bounds
        shape, transformed = point[value.name].shape, transform is not None
        interval = getattr(transform, "name", "") in ("interval", "logodds")
        logs = _logs(transform, shape)
        variables.append(
            Variable(value.name, shape, value.dtype, transformed, *bounds, interval, logs)
        )
    return Layout(variables)


def guarded_logp(model: Any, factors: list[Any], layout: Layout, point: dict[str, Array]) -> Any:
    """Return the model's log density, made safe for integers outside their prior's support.

    A model may use such an integer as an index. Where its own density is zero, the rest of the
    model sees its value at `point` instead.
    """
    logp = pt.add(*factors) if len(factors) > 1 else factors[0]
    for value, variable in reversed(list(zip(model.value_vars, layout.variables))):
        if variable.discrete and not np.isfinite([variable.upper - variable.lower]).all():
            possible = model.logp(model.values_to_rvs[value]) > -np.inf
            safe = pt.switch(possible, plain(value), point[value.name]).astype(value.dtype)
            safe = named_like(safe, value)
            logp = pt.switch(possible, graph_replace(logp, {value: safe}), -np.inf)
    return logp
