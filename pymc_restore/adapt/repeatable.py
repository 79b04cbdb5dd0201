"""A density that runs in Python may be random, or may fail for a reason that was hidden."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.jit.calling import infinite_density
from pymc_restore.model.audit import Audit
from pymc_restore.model.python.memory import afresh
from pymc_restore.model.target import Target

_NOISE = 1e-3, 1e-6  # absolute and relative, in the log density; less does no harm
_NUDGE = 1e-12


def _differ(one: Array, other: Array) -> Array:
    return ~np.isclose(one, other, _NOISE[1], _NOISE[0], equal_nan=True)


def _two_values(target: Target, state: Array) -> tuple[float, float] | None:
    """Return the values of two calls at a state, if they differ.

    A call is repeated only if one right beside it, which is of some use, leaves that in doubt.
    """
    nudged, first, calls = state.copy(), target.evaluate(state), target.meter.spent
    reals = nudged[:, target.layout.n_discrete :]
    reals += _NUDGE * np.where(reals == 0, 1.0, reals)
    if not (_differ(first, target.evaluate(nudged))[0] or target.meter.spent == calls):
        return None
    with afresh(target):
        second = target.evaluate(state)
    return (first[0], second[0]) if _differ(first, second)[0] else None


def refuse_random_function(target: Target, states: Array, everywhere: bool = False) -> None:
    """Raise if a second call gives another value at one of some states, or if asked `everywhere`.

    Far from the mass a solver may fail in a new way each time, which does no harm.
    """
    for k, state in enumerate(() if target.native else states):
        values = _two_values(target, state[None])
        if everywhere and not values:
            return
        if values and (not everywhere or k == len(states) - 1):
            raise RestoreError(
                f"The log likelihood is random, or keeps state: two calls at "
                f"{target.layout.describe(state)} gave log densities of {values[0]:.8g} and "
                f"{values[1]:.8g}. Restore needs exact values. Seed the function in the same way "
                "at every call, or use pm.sample_smc with a pm.Simulator."
            )


def explain_failure(target: Target, states: Array) -> None:
    """Raise the real cause, if the density seems to be NaN at some states for another one."""
    for state in states:
        if Audit(target).as_written(target.layout.to_flat(state, target.initial)) == np.inf:
            raise infinite_density(target.layout, state)
