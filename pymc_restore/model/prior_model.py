"""The part of a model's prior whose integral may not be one, as a model of its own."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_restore.flags import Normalisation
from pymc_restore.model.checks import (
    is_known_normalised,
    is_proper,
    kind_of,
    unnormalised_variables,
)
from pymc_restore.model.code.graph import shared_data
from pymc_restore.model.constraints import read_constraints
from pymc_restore.model.identity import digest
from pymc_restore.model.python.black_box import is_opaque
from pymc_restore.model.traits import centred_icars


def _lineage(model: Any, terms: list[Any]) -> list[Any]:
    """Return the free variables that some terms are or depend on, in the model's order."""
    found = set(ancestors(terms, blockers=model.observed_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def _is_finite(model: Any, term: Any) -> bool:
    """Whether no improper distribution goes into a term, or into those that it depends on."""
    parts = ancestors([term], blockers=model.observed_RVs)
    return all(is_proper(x) for x in parts if x.owner and x not in model.observed_RVs)


def _leaves(model: Any, term: Any) -> list[Any]:
    """Return the numbers in a term's own definition."""
    leaves = list(graph_inputs([term], blockers=set(model.basic_RVs) - {term}))
    shared = shared_data([x for x in leaves if not x.owner])
    return [x.data for x in leaves if isinstance(x, Constant)] + [x.get_value() for x in shared]


def _mark(model: Any, rv: Any) -> float:
    """Return a number that two improper priors share only if their infinite integrals cancel."""
    transform = type(model.rvs_to_transforms.get(rv)).__name__
    size = np.array(rv.size.eval(mode="FAST_COMPILE"))
    numbers = [] if "Flat" in kind_of(rv) else [x for x in _leaves(model, rv) if np.size(x) > 1]
    return float(int(digest(kind_of(rv), transform, size, *numbers)[:12], 16))


def _may_hold_data(model: Any, potential: Any) -> bool:
    nodes = (x.owner for x in ancestors([potential], blockers=model.basic_RVs) if x.owner)
    computing = (node for node in nodes if node.outputs[-1] not in model.basic_RVs)
    columns = (x for x in _leaves(model, potential) if np.size(x) > 1)
    return any(is_opaque(node.op) for node in computing) or next(columns, None) is not None


def _as_model(model: Any, rvs: list[Any], potentials: list[Any]) -> Any:
    observations = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    copies = clone_replace([*rvs, *potentials], observations, rebuild_strict=False)
    part = pm.Model(model=None)
    for rv, copy in zip(rvs, copies):
        transform, initval = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
        initval = None if hasattr(initval, "owner") else initval  # it is of the other model
        part.register_rv(
            copy, rv.name, default_transform=None, transform=transform, initval=initval
        )
    for potential, copy in zip(potentials, copies[len(rvs) :]):
        pm.Potential(potential.name, copy, model=part)
    return part


def prior_part(model: Any, chosen: Collection[str] | None = None) -> tuple[Any, Normalisation]:
    """Return a model of the priors to integrate, or None, and all else that bears on the evidence.

    Any other prior integrates out to one. `chosen` names the potentials that belong to the prior.
    """
    names, known = unnormalised_variables(model), set(model.basic_RVs)
    constraints, censoring = read_constraints(model)
    chosen = constraints if chosen is None else chosen
    potentials = [x for x in model.potentials if x.name in chosen]
    suspects = [
        rv for rv in model.free_RVs if rv.name in names or not is_known_normalised(rv, known - {rv})
    ]
    finite = [x for x in suspects + potentials if _is_finite(model, x)]
    # An unknown family under a flat parent is as normalised as can be told.
    left = [name for name in (*names, *chosen) if name not in {x.name for x in finite}]
    others = [x for x in model.potentials if x not in potentials]
    rest = Normalisation(
        unnormalised=tuple(left),
        flat={rv.name: _mark(model, rv) for rv in model.free_RVs if not is_proper(rv)},
        constraint=tuple(chosen),
        observation=tuple(x for x in (*constraints, *censoring) if x not in chosen),
        unchecked=tuple(x.name for x in others if _may_hold_data(model, x)),
        icar=centred_icars(model),
    )
    if not finite:
        return None, rest
    return _as_model(model, _lineage(model, finite), [x for x in potentials if x in finite]), rest
