"""Where a model's variables can lie."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_restore._jit import Array
from pymc_restore.target.graph import freeze, python_mode
from pymc_restore.target.layout import Layout, Variable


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


def read_layout(model: Any, point: dict[str, Array]) -> Layout:
    """Lay out a model's value variables, with shapes taken from a point."""
    variables = []
    for value in model.value_vars:
        rv = model.values_to_rvs[value]
        transform = model.rvs_to_transforms.get(rv)
        bounds = -math.inf, math.inf
        if isinstance(transform, CircularTransform):
            # The density repeats along the line, and one period holds all of its mass.
            bounds = -math.pi, math.pi
        elif np.dtype(value.dtype).kind != "f" and transform is None:
            bounds = _integer_bounds(rv)
        shape, transformed = point[value.name].shape, transform is not None
        variables.append(Variable(value.name, shape, value.dtype, transformed, *bounds))
    return Layout(variables)


class Excuses:
    """Tells a model's real errors from those at points that it never had to handle.

    Those are points where arithmetic overflows, and integers outside their prior's support,
    which a model may well use as indices.
    """

    def __init__(self, model: Any, layout: Layout) -> None:
        self._layout = layout
        self._values = model.value_vars
        discrete = [model.values_to_rvs[value] for value in model.discrete_value_vars]
        self._terms = freeze(model.logp(discrete, sum=False)) if discrete else []
        self._functions: list[Any] = []

    def __call__(self, flat: Array) -> bool:
        """Say whether the density at a flat vector may be taken as zero."""
        if (np.abs(flat) > self._layout.flat_limit).any():
            return True
        mode = python_mode().including("local_check_parameter_to_ninf_switch")
        self._functions = self._functions or [
            pytensor.function(self._values, term, mode=mode, on_unused_input="ignore")
            for term in self._terms
        ]
        point = self._layout.to_point(flat).values()
        with np.errstate(all="ignore"):
            # In the model's order, a parent's -inf is met before a child can index with it.
            return any(np.isneginf(function(*point)).any() for function in self._functions)

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_functions": []}
