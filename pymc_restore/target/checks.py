"""Models whose density cannot be used, or does not give the evidence."""

from typing import Any

from pymc.distributions import transforms
from pymc.logprob.transforms import ChainedTransform, IntervalTransform
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_restore._compat import LKJ_IS_NORMALISED
from pymc_restore.errors import RestoreError

_IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")
_ONTO_POSITIVE = (type(transforms.log), type(transforms.log_exp_m1))
_LKJ = ("LKJCorrRV", "_LKJCholeskyCovRV")


def _is_random(graph: Any) -> bool:
    return any(isinstance(x.type, RandomType) for x in graph_inputs([graph]))


def refuse_random_density(logp: Any) -> None:
    """Raise if two calls at one point could give two densities."""
    if not _is_random(logp):
        return
    # A graph may hold a random variable for its shape alone.
    logp = rewrite_graph(logp, include=("ShapeOpt", "canonicalize"), clone=True)
    if _is_random(logp):
        raise RestoreError(
            "The model's log density is random, as it is with pm.Simulator or pm.Minibatch, and "
            "the regeneration rate needs its exact value. Use pm.sample_smc for a Simulator, and "
            "the full data in place of a Minibatch."
        )


def is_proper(rv: Any) -> bool:
    """Whether a random variable has a prior that can be drawn from."""
    return type(rv.owner.op).__name__ not in _IMPROPER


def _narrows_support(rv: Any, transform: Any) -> bool:
    """Whether a transform keeps a variable to a part of its distribution's support."""
    if isinstance(transform, ChainedTransform):
        return any(_narrows_support(rv, part) for part in transform.transform_list)
    if isinstance(transform, transforms.Ordered):
        return True
    default = transforms._default_transform(rv.owner.op, rv)
    if transform is None or all(isinstance(t, _ONTO_POSITIVE) for t in (transform, default)):
        return False
    if isinstance(transform, IntervalTransform) and isinstance(default, IntervalTransform):
        return transform.args_fn.__code__ is not default.args_fn.__code__
    return type(transform) is not type(default)


def unnormalised_variables(model: Any) -> list[str]:
    """Name the free variables whose prior density, as PyMC has it, does not integrate to one."""
    names = []
    for rv in model.free_RVs:
        kind = type(rv.owner.op).__name__
        others = set(model.basic_RVs) - {rv}
        parts = [x for x in ancestors([rv], blockers=others) if x.owner and x not in others]
        improper = not all(map(is_proper, parts))
        wrong_constant = kind in _LKJ and not LKJ_IS_NORMALISED
        if improper or wrong_constant or _narrows_support(rv, model.rvs_to_transforms.get(rv)):
            names.append(rv.name)
    return names
