"""Tells one model and its data from another."""

from typing import NamedTuple

import numpy as np

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array

# PyTensor folds small constants in single precision, and its versions differ in which. Their logs
# shift the density by a constant that grows with the data, and their reciprocals scale it.
_SINGLE_ROUNDING = 1e-6
_LARGEST_SHIFT = 1e-2


class Fingerprint(NamedTuple):
    """A target's variables and its log density at a few states. It tells models and data apart."""

    signature: list
    states: Array
    logp: Array

    def matches(self, target: Target, other_version: bool = False) -> bool:
        """Whether a target has the same variables and, to rounding error, the same density."""
        if target.layout.signature != self.signature:
            return False
        tolerance = 500 * target.precision
        logp = target.evaluate(self.states)
        close = np.isclose(logp, self.logp, tolerance, 100 * tolerance, equal_nan=True)
        if other_version and (both := np.isfinite(logp) & np.isfinite(self.logp)).any():
            shift = np.median(logp[both] - self.logp[both]).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
            close |= np.isclose(logp - shift, self.logp, _SINGLE_ROUNDING, 10 * _SINGLE_ROUNDING)
        if not close.all():
            with np.errstate(invalid="ignore"):
                close |= np.abs(logp - self.logp) < self._rounding_error(target, logp)
        return bool(close.all())

    def _rounding_error(self, target: Target, logp: Array) -> Array:
        """Measure what the states' last bits do. It is large wherever large terms cancel."""
        first, changes = target.layout.n_discrete, []
        for pattern in (1, 2):
            jolted = self.states.copy()
            reals = jolted[:, first:]
            reals *= 1 + 64 * target.precision * np.cos(pattern * np.arange(reals.shape[1]))
            with np.errstate(invalid="ignore"):
                changes.append(np.abs(target.evaluate(jolted) - logp))
        errors = np.nan_to_num(changes, posinf=0.0).max(axis=0)
        return np.maximum(errors, np.median(errors))
