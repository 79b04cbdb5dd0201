"""Tells one model and its data from another."""

from typing import Any, NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target

# PyTensor folds small constants in single precision, and its versions differ in which. Their logs
# shift the density by a constant that grows with the data, and their reciprocals scale it.
_SINGLE_ROUNDING = 1e-6
_LARGEST_SHIFT = 1e-2


class Fingerprint(NamedTuple):
    """A target's variables and its log density at a few states. It tells models and data apart.

    That density has a screen with this `floor`. `identity` has digests of the model and its data.
    """

    signature: list
    states: Array
    logp: Array
    floor: float = -np.inf
    identity: dict[str, Any] | None = None

    def matches(self, target: Target, other_version: bool = False) -> bool:
        """Whether a target has the same variables and, to rounding error, the same density.

        The target takes the floor.
        """
        target.screen.freeze(self.floor)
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
                close |= np.abs(logp - self.logp) < target.rounding_error(self.states)
        return bool(close.all())
