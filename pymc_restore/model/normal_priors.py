"""Normals that stand in for priors with a concentration, where a map of the latents is read.

As its concentration grows, such a prior becomes a normal on the transformed scale, and a funnel's
neck. Its graph shows no residual for a site to follow, so one is written here. Each of these
families is made of gamma variables, whose logs are nearly normal.
"""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_restore.model.checks import kind_of
from pymc_restore.model.code.dims import plain


def _precision(shape: Any) -> Any:
    """Return about the precision of a standard gamma's log, whose mean is about the log of that."""
    return shape / (1 + 0.5 / shape)


def _gamma(value: Any, shape: Any, scale: Any) -> Any:
    return (value - pt.log(_precision(shape) * scale)) * pt.sqrt(_precision(shape))


def _inverse_gamma(value: Any, shape: Any, scale: Any) -> Any:
    return _gamma(-value, shape, 1 / scale)


def _beta(value: Any, alpha: Any, beta: Any) -> Any:
    one, other = _precision(alpha), _precision(beta)
    return (value - pt.log(one / other)) / pt.sqrt(1 / one + 1 / other)


def _dirichlet(value: Any, shapes: Any) -> Any:
    precisions = _precision(shapes)
    logs = pt.concatenate([value, -value.sum(-1, keepdims=True)], -1) - pt.log(precisions)
    shares = precisions / precisions.sum(-1, keepdims=True)
    return (logs - (shares * logs).sum(-1, keepdims=True)) * pt.sqrt(precisions)


_RESIDUALS: dict[tuple, Callable] = {
    ("GammaRV", "log"): _gamma,
    ("InvGammaRV", "log"): _inverse_gamma,
    ("BetaRV", "logodds"): _beta,
    ("DirichletRV", "simplex"): _dirichlet,
}


def follows_unknowns(model: Any, rv: Any) -> bool:
    """Whether a variable's prior depends on other unknowns."""
    return not set(model.free_RVs).isdisjoint(ancestors(rv.owner.inputs))


def normal_priors(model: Any) -> dict[str, Any]:
    """Return such log densities by value variable, less the terms that it does not enter."""
    found = {}
    for rv in model.free_RVs:
        transform = getattr(model.rvs_to_transforms.get(rv), "name", None)
        if (residuals := _RESIDUALS.get((kind_of(rv), transform))) and follows_unknowns(model, rv):
            value = model.rvs_to_values[rv]
            parameters = model.replace_rvs_by_values(list(rv.owner.op.dist_params(rv.owner)))
            found[value.name] = -pt.sqr(residuals(plain(value), *parameters)).sum() / 2
    return found
