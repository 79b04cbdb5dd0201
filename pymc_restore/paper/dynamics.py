"""The partial regeneration rates of diffusions and jump processes, as PyTensor graphs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, jacobian
from pytensor.graph.replace import clone_replace, graph_replace

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.target.graph import FlatFunction, freeze, over_flat_vector
from pymc_restore.target.layout import Layout, Variable
from pymc_restore.target.model import Target


def require_reals(target: Target) -> None:
    """Raise unless the target lives on all of a real vector space."""
    bounded = [v.name for v in target.layout.variables if v.discrete or np.isfinite(v.lower).any()]
    if bounded:
        raise RestoreError(
            f"These dynamics need real variables, and {bounded} are discrete or circular. "
            "Use RestoreStep, or FiniteProcess for a finite state space."
        )


def _joined(target: Target) -> Any:
    flat = pt.concatenate([x.ravel() for x in target.values]).astype("float64")
    return pt.specify_shape(flat, (target.layout.flat_size,))


def diffusion_target(target: Target, centre: Array, factor: Array, drift: float) -> Target:
    """Add the partial rate of dY = drift Y dt + dB, where a state is centre + factor Y.

    The paper takes densities relative to the diffusion's own measure Gamma. For the Lebesgue
    density p of Y the same rate is (Laplacian(p) / 2 - div(drift y p)) / p.
    """
    layout = target.layout
    flat, (logp,) = over_flat_vector(target.values, [clone_replace(target.logp)], layout)
    places = np.argsort(layout.order)
    covariance = (factor @ factor.T)[np.ix_(places, places)]
    try:
        gradient = pytensor.grad(rewrite_pregrad(logp), flat)
        hessian = jacobian(
            pt.specify_shape(gradient, (layout.size,)),
            flat,
            vectorize=True,
            disconnected_inputs="ignore",
        )
    except (NotImplementedError, NullTypeGradError) as error:
        raise RestoreError(
            "A diffusion needs the second derivatives of the log density, and this model has none. "
            "Use RestoreStep, which needs no gradient."
        ) from error
    spread = (covariance * (hessian + pt.outer(gradient, gradient))).sum() / 2
    partial = spread - drift * (layout.size + ((flat - centre[places]) * gradient).sum())
    return target.with_extras([graph_replace(partial, {flat: _joined(target)}), pt.zeros(())])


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
