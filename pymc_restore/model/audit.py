"""Check the density that is sampled against PyMC's own, as its graph is written.

Every shortcut to that density is named here, so that a run can go on without one that fails.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_restore.core.arrays import Array
from pymc_restore.errors import BeyondTable
from pymc_restore.flags import COORDINATES, FAST_CODE, LABELS, NUMBA
from pymc_restore.jit.density import REJECTION
from pymc_restore.model.code.graph import COMPILE_LOCK, FlatFunction, python_mode
from pymc_restore.model.code.interpreter import Interpreter
from pymc_restore.model.summed import LabelDraws
from pymc_restore.model.target import Target

_ABSOLUTE, _RELATIVE = 1e-3, 1e-6  # PyTensor folds small constants in single precision
_NO_MASS = 50.0  # in log density, below a typical state


class FailedAudit(Exception):
    """A shortcut gave another density than PyMC's."""

    def __init__(self, shortcut: str) -> None:
        self.shortcut = shortcut


class Audit:
    """Compares a target's log densities with those of its model's plain graph."""

    def __init__(self, target: Target) -> None:
        self.target, self._labels = target.unmetered(), target.layout.complete
        self._as_written = Interpreter(target.values, [target.plain_logp])

    def as_written(self, flat: Array) -> float:
        """Return the plain density, with no error hidden."""
        try:
            return float(self._as_written(*self.target.layout.to_point(flat).values())[0])
        except (ParameterValueError, BeyondTable):
            return -np.inf

    def _in_bounds(self, states: Array, logp: Array) -> Array:
        """Keep a density to one turn of each angle, and to the table of a latent state."""
        layout = self.target.layout
        cells = layout.to_flat(states)[:, layout.order]
        return np.where(((layout.lower <= cells) & (cells <= layout.upper)).all(1), logp, -np.inf)

    def _written(self, flat: Array) -> float:
        try:
            return self.as_written(flat)
        except Exception:  # the stabilised graph has the last word
            return np.nan

    @cached_property
    def _stabilised(self) -> FlatFunction:
        target = self.target
        return FlatFunction(
            target.values, [target.plain_logp], target.layout, 1, {"mode": python_mode()}
        )

    def _expected(self, density: Callable, states: Array) -> Array:
        """Return the plain density, less that of any labels given the rest."""
        flats = self.target.layout.to_flat(states, self.target.initial)
        if not isinstance(self._labels, LabelDraws):
            return self._in_bounds(states, np.array([density(x) for x in flats], float).ravel())
        drawn, log_chances = self._labels.with_chances(flats)
        found = np.array([density(x) for x in drawn], float).ravel() - log_chances
        # Where the sum has no mass, no labelling may have any.
        for i in np.flatnonzero(~np.isfinite(found)):
            tried = self._labels.labellings(flats[i])
            found[i] = np.fmax.reduce([np.ravel(density(x))[0] for x in tried], initial=-np.inf)
        return self._in_bounds(states, found)

    def _differ(self, one: Array, other: Array, slack: Array | float = 0.0) -> Array:
        one, other = (np.where((x > REJECTION) & (x < np.inf), x, -np.inf) for x in (one, other))
        relative, highest = max(_RELATIVE, 100 * self.target.precision), np.maximum(one, other)
        with np.errstate(invalid="ignore"):
            apart = np.abs(one - other) > _ABSOLUTE + relative * np.abs(highest) + slack
        # Far out, either may overflow first.
        return apart & (highest > np.median(highest) - _NO_MASS - 2 * self.target.layout.size)

    def _wrong(self, states: Array, logp: Array) -> bool:
        with COMPILE_LOCK:
            if not self._differ(logp, self._expected(self._written, states)).any():
                return False
            expected = self._expected(self._stabilised, states)
        return bool(self._differ(logp, expected, 10 * self.target.rounding_error(states)).any())

    def _culprit(self, states: Array) -> str:
        """Take the shortcuts off one by one, from the outside in, until the density is right."""
        target = self.target
        if not any(self._wrong(states, x) for x in self._densities(states)):
            return COORDINATES
        if self._labels and LABELS not in target.dropped:
            summed = FlatFunction(
                target.values, [target.logp], target.layout, 1, {"mode": python_mode()}
            )
            flats = target.layout.to_flat(states, target.initial)
            if self._wrong(states, np.array([summed(x) for x in flats]).ravel()):
                return LABELS
        return NUMBA if FAST_CODE in target.dropped else FAST_CODE

    def _densities(self, states: Array) -> list[Array]:
        """Evaluate states in each way that a run does."""
        target = self.target
        found = [target.evaluate(states)]
        if target.has_gradient:
            found.append(target.evaluate(states, np.empty(states.shape)))
        return found

    def check(self, states: Array, logp: Array | None = None) -> None:
        """Raise `FailedAudit` unless the target, or else `logp`, is right at some states."""
        if not (self.target.native or self._labels):  # then calls are dear, and take no shortcut
            return
        first, *others = [logp] if logp is not None else self._densities(states)
        doubtful = [first, *(x for x in others if self._differ(x, first).any())]
        if any(self._wrong(states, x) for x in doubtful):
            raise FailedAudit(self._culprit(states))
