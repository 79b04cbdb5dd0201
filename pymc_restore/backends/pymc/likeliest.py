"""Where the likelihood alone is high, which a search from the prior may never come near."""

from typing import Any

import numpy as np
import pytensor
from scipy import optimize

from pymc_restore.backends.pymc.checks import kind_of
from pymc_restore.backends.pymc.dims import lowered
from pymc_restore.backends.pymc.graph import COMPILE_LOCK, freeze
from pymc_restore.backends.pymc.interpreter import Interpreter
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array

_CALLS = 60
_HEAVY_TAILED = ("StudentTRV", "CauchyRV")


def _slopes(model: Any, target: Target) -> Interpreter:
    (logp,) = freeze(lowered([model.datalogp], model.value_vars, target.values))
    real = [x for x, v in zip(target.values, target.layout.variables) if not v.discrete]
    slopes = dict(zip(real, pytensor.grad(logp, real, disconnected_inputs="ignore")))
    return Interpreter(target.values, [logp, *(slopes.get(x, x) for x in target.values)])


def likeliest(model: Any, target: Target) -> Array:
    """Return the state that an optimiser of the likelihood reaches from the initial one, or none.

    It runs in Python, since a few dozen calls are not worth compiling.
    """
    layout, none = target.layout, np.empty((0, target.layout.size))
    # Given their scales, the other simple models have one maximum.
    concave = target.simple and not any(kind_of(x) in _HEAVY_TAILED for x in model.basic_RVs)
    reals, flat = layout.order[layout.n_discrete :], target.initial.copy()
    if concave or not (target.native and model.observed_RVs and reals.size):
        return none

    def loss(values: Array) -> tuple[float, Array]:
        flat[reals] = values
        logp, *slopes = function(*layout.to_point(flat).values())
        return -float(np.fmax(logp, -1e30)), -np.nan_to_num(np.concatenate(slopes, axis=None))[
            reals
        ]

    try:
        with COMPILE_LOCK:
            if not (function := _slopes(model, target)).is_flat:
                return none
            options = {"maxfun": _CALLS}
            flat[reals] = optimize.minimize(
                loss, flat[reals], jac=True, method="L-BFGS-B", options=options
            ).x
    except Exception:  # no gradient, or a parameter out of its range: one start fewer
        return none
    return flat[None, layout.order]
