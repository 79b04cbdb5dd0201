"""The partial regeneration rates of diffusions and jump processes, as PyTensor graphs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, jacobian
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.errors import RestoreError
from pymc_restore.model.checks import is_random
from pymc_restore.model.code.graph import FlatFunction, freeze, over_flat_vector
from pymc_restore.model.target import Target

# What a compiled potential gives, in order.
VALUE, SLOPE_SQUARED, LAPLACIAN, STIFFNESS_SQUARED, DRIFT = range(5)


def require_reals(target: Target) -> None:
    """Raise unless the target lives on all of a real vector space."""
    bounded = [v.name for v in target.layout.variables if v.discrete or np.isfinite(v.lower).any()]
    if bounded:
        raise RestoreError(
            f"These dynamics need real variables, and {bounded} are discrete or circular. "
            "Use RestoreStep. For integers there are also `sample_jump` and FiniteProcess."
        )


def _refuse_circular(target: Target) -> None:
    variables = target.layout.variables
    if names := [v.name for v in variables if not v.discrete and np.isfinite(v.lower).any()]:
        raise RestoreError(
            f"Jumps of your own need real or integer variables, and {names} are circular. "
            "Use RestoreStep."
        )


def _joined(target: Target) -> Any:
    flat = pt.concatenate([x.ravel() for x in target.values]).astype("float64")
    return pt.specify_shape(flat, (target.layout.flat_size,))


def _derivatives(value: Any, vector: Any) -> tuple[Any, Any]:
    """Return a scalar's gradient and Hessian."""
    gradient = pytensor.grad(rewrite_pregrad(value), vector, disconnected_inputs="ignore")
    gradient = pt.specify_shape(gradient, vector.type.shape)
    return gradient, jacobian(gradient, vector, vectorize=True, disconnected_inputs="ignore")


def _potential_terms(
    potential: Callable, layout: Layout, centre: Array, factor: Array, state: Any
) -> list[Any]:
    """Return what `transitions` needs of a potential. The user sees Y in the model's order."""
    y = pt.dvector("y", shape=(layout.size,))
    value = _traced("potential", potential, y)
    if is_random(value) or set(explicit_graph_inputs([value])) - {y}:
        raise ValueError("`potential` must depend on its argument alone, not on model variables.")
    value = _sized("potential", value, 1, {y: np.zeros(layout.size)})[0]
    try:
        gradient, hessian = _derivatives(value, y)
    except (NotImplementedError, NullTypeGradError) as error:
        raise RestoreError(
            "`potential` has no second derivatives in PyTensor, and the regeneration rate needs "
            "its Laplacian. Build it from `pm.math` or `pytensor.tensor`."
        ) from error
    places = np.argsort(layout.order)
    terms = [
        value,
        (gradient**2).sum(),  # no root: PyTensor 2 makes sqrt(x**2) NaN for a negative x
        (hessian * np.eye(layout.size)).sum(),
        (hessian**2).sum(),
        (factor[:, places] * gradient).sum(axis=1),
    ]
    point = (np.linalg.inv(factor)[places] * (state - centre)).sum(axis=1)
    return graph_replace(terms, {y: point}, strict=False)


def compile_potential(
    potential: Callable, layout: Layout, centre: Array, factor: Array
) -> FlatFunction:
    """Compile a potential's terms as a function of the state."""
    state = pt.dvector("state", shape=(layout.size,))
    terms = _potential_terms(potential, layout, centre, factor, state)
    own_layout = Layout([Variable("state", (layout.size,), "float64")])
    return FlatFunction([state], terms, own_layout, DRIFT + layout.size, {})


def diffusion_target(
    target: Target, centre: Array, factor: Array, drift: float, potential: Callable | None = None
) -> Target:
    """Add the partial rate of dY = b(Y) dt + dB, where a state is centre + factor Y.

    The drift b is drift Y, or the potential's gradient. The paper takes densities relative to the
    diffusion's own measure Gamma. For the Lebesgue density p of Y the same rate is
    (Laplacian(p) / 2 - div(b p)) / p.
    """
    layout = target.layout
    flat, (logp,) = over_flat_vector(target.values, [clone_replace(target.logp)], layout)
    places = np.argsort(layout.order)
    covariance = (factor @ factor.T)[np.ix_(places, places)]
    try:
        gradient, hessian = _derivatives(logp, flat)
    except (NotImplementedError, NullTypeGradError) as error:
        raise RestoreError(
            "A diffusion needs the second derivatives of the log density, and this model has none. "
            "Use RestoreStep, which needs no gradient."
        ) from error
    spread = (covariance * (hessian + pt.outer(gradient, gradient))).sum() / 2
    if potential is None:
        carried = drift * (layout.size + ((flat - centre[places]) * gradient).sum())
    else:
        terms = _potential_terms(potential, layout, centre, factor, flat[layout.order])
        carried = terms[LAPLACIAN] + (terms[DRIFT][places] * gradient).sum()
    partial = graph_replace(spread - carried, {flat: _joined(target)})
    return target.with_extras([partial, pt.zeros(())])


def _traced(name: str, function: Any, *arguments: Any) -> Any:
    try:
        value = pt.as_tensor(function(*arguments) if callable(function) else function)
    except Exception as error:
        raise TypeError(
            f"`{name}` must be a function that builds a PyTensor expression from its arguments, "
            f"with `pm.math` or `pytensor.tensor`. Calling it gave: {error}"
        ) from error
    return freeze([value.astype("float64")])[0]


def _sized(name: str, value: Any, size: int, inputs: dict) -> Any:
    found = np.size(value.eval(inputs, mode="FAST_COMPILE", on_unused_input="ignore"))
    if found != size:
        raise ValueError(f"`{name}` must give {size} number(s), not {found}.")
    return value.ravel()


def jump_target(
    target: Target, move: Callable, holding_rate: Any, log_inflow: Callable
) -> tuple[Target, FlatFunction]:
    """Add the partial rate inflow / p - lambda, and compile the move."""
    _refuse_circular(target)
    size = target.layout.flat_size
    x, noise = pt.dvector("x", shape=(size,)), pt.dvector("noise", shape=(size,))
    example = {x: target.initial, noise: np.zeros(size)}
    rate = _sized("holding_rate", _traced("holding_rate", holding_rate, x), 1, example)[0]
    inflow = _sized("log_inflow", _traced("log_inflow", log_inflow, x), 1, example)[0]
    moved = _sized("move", _traced("move", move, x, noise), size, example)
    rate, inflow = graph_replace([rate, inflow], {x: _joined(target)}, strict=False)
    layout = Layout([Variable(name, (size,), "float64") for name in ("x", "noise")])
    extended = target.with_extras([pt.exp(inflow - target.logp) - rate, rate])
    return extended, FlatFunction([x, noise], [moved], layout, size, {})
