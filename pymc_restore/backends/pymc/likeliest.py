"""Where the likelihood alone is high, which a search from the prior may never come near."""

from typing import Any

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors
from scipy import optimize

from pymc_restore.backends.pymc.checks import kind_of
from pymc_restore.backends.pymc.dims import lowered
from pymc_restore.backends.pymc.graph import COMPILE_LOCK, freeze
from pymc_restore.backends.pymc.interpreter import Interpreter
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array

_CALLS = 60
_FORGIVING = ("StudentT", "Cauchy", "Mixture", "Custom")  # words in the names of such families


def _may_discount(model: Any) -> bool:
    """Whether heavy tails could discount the data, or a prior. Other families need a free scale."""
    kinds = (kind_of(x) for x in ancestors(model.basic_RVs) if x.owner)
    return any(word in kind for kind in kinds if "Half" not in kind for word in _FORGIVING)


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
    reals, flat = layout.order[layout.n_discrete :], target.initial.copy()
    if not (target.native and model.observed_RVs and reals.size and _may_discount(model)):
        return none

    def loss(values: Array, function: Interpreter) -> tuple[float, Array]:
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
                loss, flat[reals], (function,), jac=True, method="L-BFGS-B", options=options
            ).x
    except Exception:  # no gradient, or a parameter out of its range: one start fewer
        return none
    return flat[None, layout.order]
