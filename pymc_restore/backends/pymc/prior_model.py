"""The part of a model's prior whose integral may not be one, as a model of its own."""

from typing import Any, NamedTuple

import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_restore.backends.pymc.checks import is_proper, unnormalised_variables


class PriorPart(NamedTuple):
    """A model of the priors that can be integrated, or None, and the names of what is left over."""

    model: Any
    left: list[str]


def _lineage(model: Any, rvs: list[Any]) -> list[Any]:
    """Return some free variables and those that they depend on, in the model's order."""
    found = set(ancestors(rvs, blockers=model.observed_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def _has_own_density(model: Any, rv: Any) -> bool:
    """Whether a variable is built from a `CustomDist`, whose density is whatever the user wrote."""
    parts = ancestors([rv], blockers=set(model.basic_RVs) - {rv})
    own = (x for x in parts if x.owner and (x is rv or x not in model.basic_RVs))
    return any(isinstance(x.owner.op, CustomDistRV | CustomSymbolicDistRV) for x in own)


def _is_finite(model: Any, rv: Any) -> bool:
    """Whether no improper distribution goes into a variable, or into those that it depends on."""
    parts = ancestors([rv], blockers=model.observed_RVs)
    return all(is_proper(x) for x in parts if x.owner and x not in model.observed_RVs)


def prior_part(model: Any) -> PriorPart:
    """Single out the unnormalised priors and their ancestors. All others integrate out to one."""
    names = unnormalised_variables(model)
    suspects = [rv for rv in model.free_RVs if rv.name in names or _has_own_density(model, rv)]
    finite = [rv for rv in suspects if _is_finite(model, rv)]
    left = [name for name in names if name not in {rv.name for rv in finite}]
    if not finite:
        return PriorPart(None, left)
    rvs = _lineage(model, finite)
    observations = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    part = pm.Model(model=None)
    for rv, copy in zip(rvs, clone_replace(rvs, observations, rebuild_strict=False)):
        transform, initval = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
        initval = None if hasattr(initval, "owner") else initval  # it is of the other model
        part.register_rv(
            copy, rv.name, default_transform=None, transform=transform, initval=initval
        )
    return PriorPart(part, left)
