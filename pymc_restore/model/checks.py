"""Models whose density cannot be used, or does not give the evidence."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from pymc.distributions import SymbolicRandomVariable, transforms
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import ChainedTransform, IntervalTransform
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_restore._compat import LKJ_IS_NORMALISED
from pymc_restore.errors import RestoreError
from pymc_restore.model.code.dims import has_dims, plain_distribution

_IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")
_LKJ = ("LKJCorrRV", "_LKJCholeskyCovRV")
# A likelihood that `total_size` scales is no density either.
_WRONG_CONSTANT = ("CARRV", "MinibatchRandomVariable", *(() if LKJ_IS_NORMALISED else _LKJ))
# The tests integrate each of these on the installed PyMC. Any other prior is integrated in the run.
_TESTED = """
AsymmetricLaplace AutoRegressive Bernoulli Beta BetaBinomial Binomial Categorical Cauchy Censored
DiracDelta Dirichlet DirichletMultinomial DiscreteMarkovChain DiscreteUniform DiscreteWeibull
EulerMaruyama ExGaussian Exponential GARCH11 Gamma Geometric Gumbel HalfCauchy HalfNormal
HalfStudentT HyperGeometric Interpolated InvGamma KroneckerNormal Kumaraswamy Laplace LogNormal
Logistic LogitNormal MatrixNormal Mixture Moyal Multinomial MvNormal MvStudentT NegBinomial Normal
Pareto PartialObserved Poisson PyMCBeta RandomWalk Rice SkewNormal SkewStudentT StickBreakingWeights
StudentT Triangular Truncated TruncatedNormal Uniform VonMises Wald WeibullBeta Wishart
ZeroSumNormal _Hurdle
"""
NORMALISED = {f"{name}RV" for name in _TESTED.split()} | set(_LKJ if LKJ_IS_NORMALISED else ())
_ONTO_POSITIVE = ("LogTransform", "LogExpM1")


def is_random(graph: Any) -> bool:
    """Whether two evaluations of a graph could differ."""

    def draws(graph: Any) -> bool:
        return any(isinstance(x.type, RandomType) for x in graph_inputs([graph]))

    # A graph may hold a random variable for its shape alone.
    return draws(graph) and draws(
        rewrite_graph(graph, include=("ShapeOpt", "canonicalize"), clone=True)
    )


def refuse_random_density(logp: Any) -> None:
    """Raise if two calls at one point could give two densities."""
    if is_random(logp):
        raise RestoreError(
            "The model's log density is random, as it is with pm.Simulator or pm.Minibatch, and "
            "the regeneration rate needs its exact value. Use pm.sample_smc for a Simulator, and "
            "the full data in place of a Minibatch."
        )


def kind_of(rv: Any) -> str:
    """Name the class of a random variable's operation."""
    return type(getattr(rv.owner.op, "core_op", rv.owner.op)).__name__


def is_proper(rv: Any) -> bool:
    """Whether a random variable has a prior that can be drawn from."""
    return kind_of(rv) not in _IMPROPER


def _narrows_support(rv: Any, transform: Any) -> bool:
    """Whether a transform keeps a variable to a part of its distribution's support."""
    if isinstance(transform, ChainedTransform):
        return any(_narrows_support(rv, part) for part in transform.transform_list)
    if isinstance(transform, transforms.Ordered):
        return True
    if transform is None:
        return False
    base = plain_distribution(rv)
    default = transforms._default_transform(base.owner.op, base)
    # By name, since `pymc.dims` has transforms of its own.
    kinds = type(transform).__name__, type(default).__name__
    if all(kind in _ONTO_POSITIVE for kind in kinds):
        return False
    if isinstance(default, IntervalTransform):
        if isinstance(transform, IntervalTransform):
            return transform.args_fn.__code__ is not default.args_fn.__code__
        if has_dims(rv) and kinds[0] == "IntervalTransform":
            ends = zip((transform.lower, transform.upper), default.args_fn(*base.owner.inputs))
            return not all(_same_bound(end.data, natural) for end, natural in ends)
    return kinds[0] != kinds[1]


def _same_bound(bound: Any, natural: Any) -> bool:
    if natural is None:
        return bool(np.isinf(bound).all())
    return not is_random(natural) and np.array_equal(
        np.unique(bound), np.unique(natural.eval(mode="FAST_COMPILE"))
    )


def _is_positive(rv: Any) -> bool:
    """Whether a distribution is known to have no mass below zero."""
    default = transforms._default_transform(rv.owner.op, rv)
    if not isinstance(default, IntervalTransform):
        return type(default).__name__ in (*_ONTO_POSITIVE, "LogOddsTransform")
    lower = default.args_fn(*rv.owner.inputs)[0]
    if lower is None or is_random(lower):
        return False
    return bool((lower.eval(mode="FAST_COMPILE") >= 0).all())


def _derives_density(op: Any) -> bool:
    """Whether PyMC works out a `CustomDist`'s density from the distributions inside it."""
    registered = type(op) in _logprob.registry
    return getattr(op, "inline_logprob", False) and hasattr(op, "inner_outputs") and not registered


def _parts(outputs: list[Any], given: Collection[Any]) -> Iterator[Any]:
    """Yield what goes into some variables, also from inside those whose density is derived."""
    for x in (x for x in ancestors(outputs, blockers=given) if x.owner and x not in given):
        op = getattr(x.owner.op, "core_op", x.owner.op)
        if _derives_density(op) or type(op).__name__ == "Scan":
            yield from _parts(op.inner_outputs, ())
        else:
            yield x


def has_custom_density(model: Any) -> bool:
    """Whether PyMC calls the user's code each time that it builds a model's density."""
    return any(
        isinstance(x.owner.op, CustomDistRV | CustomSymbolicDistRV)
        for x in _parts(model.basic_RVs, ())
    )


def is_known_normalised(rv: Any, given: Collection[Any] = ()) -> bool:
    """Whether every distribution that a variable is built from is known to integrate to one."""
    return all(
        kind_of(x) in NORMALISED
        for x in _parts([rv], given)
        if isinstance(
            getattr(x.owner.op, "core_op", x.owner.op), RandomVariable | SymbolicRandomVariable
        )
    )


def lacks_constant(rv: Any, given: Collection[Any] = ()) -> bool:
    """Whether a distribution, or one that it is built from, does not integrate to one."""
    parts = _parts([rv], given)
    return any(
        kind_of(x) in _IMPROPER + _WRONG_CONSTANT
        or (kind_of(x) == "_LKJCholeskyCovRV" and not _is_positive(x.owner.inputs[-1]))
        for x in parts
    )


def unnormalised_variables(model: Any) -> list[str]:
    """Name the variables, free or observed, whose density in PyMC does not integrate to one."""
    known = set(model.basic_RVs)
    return [
        rv.name
        for rv in model.basic_RVs
        if lacks_constant(rv, known - {rv}) or _narrows_support(rv, model.rvs_to_transforms.get(rv))
    ]
