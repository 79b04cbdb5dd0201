"""Models that are built only from parts which make no narrow basins, as regressions are.

Such a model may well have several modes, but a few dozen optimiser runs show that. A maximum that
only one start in a thousand leads to needs a mixture, a wave, a threshold or a term of the user's.
"""

from typing import Any

from pytensor.graph.traversal import toposort

_LIKELIHOODS = {
    *("Normal", "MvNormal", "LogNormal", "Exponential", "Gamma", "Beta", "Logistic", "Laplace"),
    *("Bernoulli", "Binomial", "Poisson", "NegBinomial", "NegativeBinomial", "Categorical"),
}
_PRIORS = _LIKELIHOODS | {
    *("Flat", "HalfFlat", "Uniform", "HalfNormal", "StudentT", "HalfStudentT", "Cauchy"),
    *("HalfCauchy", "InvGamma", "Dirichlet", "ZeroSumNormal"),
}
_OPERATIONS = {
    *("Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal", "Exp", "Log", "Sqrt", "Sigmoid"),
    *("Softplus", "Softmax", "Cast", "Identity", "Second", "Dot", "Sum", "CumOp", "DimShuffle"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Join", "MakeVector"),
    *("Alloc", "ViewOp", "Shape", "Shape_i", "SpecifyShape"),
}


def _name(op: Any) -> str:
    op = getattr(op, "core_op", op)
    return type(getattr(op, "scalar_op", op)).__name__.removesuffix("RV")


def is_simple(model: Any) -> bool:
    """Whether all that depends on a model's unknowns is of these kinds."""
    if model.potentials or model.discrete_value_vars:
        return False
    free, observed = set(model.free_RVs), set(model.observed_RVs)
    unknown = set(free)
    for node in toposort(model.basic_RVs):
        if not free.isdisjoint(node.outputs):
            allowed = _PRIORS
        elif unknown.isdisjoint(node.inputs):
            continue
        else:
            allowed = _OPERATIONS if observed.isdisjoint(node.outputs) else _LIKELIHOODS
            unknown.update(node.outputs)
        if _name(node.op) not in allowed:
            return False
    return True
