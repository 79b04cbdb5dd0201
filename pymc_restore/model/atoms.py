"""Real variables with mass on points or on a surface, which their density does not show."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_restore.errors import RestoreError
from pymc_restore.model.code.dims import plain_distribution

_ROUNDING = ("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign")
_BOUNDING = ("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum")
_ON_A_SURFACE = ("WishartRV", "DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV")
_REMEDY = """Build the variable from ones that are continuous or discrete, but not both:

    # a mixture with DiracDelta, or a hurdle: an indicator and a slab
    b = pm.Deterministic("b", pm.Bernoulli("b_on", 0.5) * pm.Normal("b_slab", 0, 3))
    # Censored: the uncensored variable, clipped
    b = pm.Deterministic("b", pm.math.clip(pm.Normal("b_raw", 0, 3), 0, np.inf))
    # Truncated integers that PyMC has made real: the plain ones, and a constraint
    pm.Potential("b_cut", pm.math.switch(pm.Geometric("b", 0.4) >= 2, 0, -np.inf))

A fixed value belongs in pm.Data."""


def _is_infinite(bound: Any) -> bool:
    leaves = [x for x in ancestors([bound]) if x.owner is None]
    return all(isinstance(x, Constant) for x in leaves) and bool(
        np.isinf(bound.eval(mode="FAST_COMPILE")).all()
    )


def _has_atom(variable: Any, given: Collection[Any], drawn: Collection[Any] = ()) -> bool:
    """Whether a value can repeat, when the variables in `given` are fixed.

    `drawn` holds the inputs of an inner graph that are random.
    """
    random, found = set(drawn), False
    for node in toposort([variable], blockers=given):
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        inputs = [x for x in node.inputs if x in random]
        draws = any(isinstance(x.type, RandomType) for x in node.inputs)
        dirac = "DiracDelta" in type(getattr(node.op, "core_op", node.op)).__name__
        if name.startswith("Shape") or not (inputs or draws or dirac):
            continue
        random.update(x for x in node.outputs if not isinstance(x.type, RandomType))
        found |= dirac or _makes_atom(node, name, inputs, draws)
    return found


def _makes_atom(node: Any, name: str, random: list[Any], draws: bool) -> bool:
    """Whether one operation gives a point mass, given which of its inputs are random."""
    op = node.op
    if name == "Clip" or name.endswith("CensoredRV"):
        return not all(x in random or _is_infinite(x) for x in node.inputs[1:3])
    if name in _BOUNDING:
        return not all(x in random or _is_infinite(x) for x in node.inputs)
    if getattr(op, "inline_logprob", False):  # a CustomDist whose density PyMC derives
        drawn = [inner for inner, x in zip(op.inner_inputs, node.inputs) if x in random]
        values = [x for x in op.inner_outputs if not isinstance(x.type, RandomType)]
        return any(_has_atom(x, (), drawn) for x in values)
    value = next((x for x in node.outputs if not isinstance(x.type, RandomType)), None)
    # Truncated gives some families of integers a real type.
    dtype = getattr(getattr(op, "base_rv_op", value), "dtype", "float")
    return name in _ROUNDING or (draws and not str(dtype).startswith("float"))


def has_point_mass(rv: Any, given: Collection[Any] = ()) -> bool:
    """Whether a real random variable has a point mass, given some others."""
    return np.dtype(rv.dtype).kind == "f" and _has_atom(rv, given)


def refuse_point_masses(model: Any) -> None:
    """Raise if a free variable has mass on points or a surface, which no draw would land on."""
    known = set(model.basic_RVs)
    for rv in model.free_RVs:
        untransformed = model.rvs_to_transforms.get(rv) is None
        if untransformed and type(plain_distribution(rv).owner.op).__name__ in _ON_A_SURFACE:
            raise RestoreError(
                f"{rv.name!r} has no transform, and its values obey an equality that no draw would "
                "meet. Keep its default transform, or use pm.LKJCholeskyCov for a covariance."
            )
    if names := [rv.name for rv in model.free_RVs if has_point_mass(rv, known - {rv})]:
        raise RestoreError(
            f"The real variables {names} have point masses. A sampler never lands on one, so the "
            f"draws and the evidence would leave that mass out. {_REMEDY}"
        )
