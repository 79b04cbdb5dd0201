"""Spare a likelihood in Python the points that its prior all but rules out.

An adaptive solver may never return from a hundred prior sds out. The floor on the log prior starts
far below any draw of the prior, and sinks as far as the likelihood pulls. It is frozen in the plan.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_restore.core.arrays import Array

_MARGIN, _SPREADS = 30.0, 8.0  # below the prior's usual log density: in all, and in its spreads
_MOST_SPREAD = 3.0  # for each unknown. Draws of a flat prior fall anywhere in a potential.


@dataclass
class Screen:
    """The density counts as zero where `log_prior` of the flat vector is below the `floor`."""

    log_prior: Callable[[Array], Array | float] | None = None
    floor: float = -np.inf
    _level: float = 0.0
    _margin: float = 0.0
    _best: float = np.inf  # the highest log likelihood so far, while tuning

    def of(self, flat: Array) -> float:
        """Return the log prior. NaN passes the screen, to be judged with the rest."""
        return float(np.ravel(self.log_prior(flat))[0]) if self.log_prior else np.nan

    def begin(self, draws: Array, admitted: Array) -> None:
        """Set the floor from draws of the prior, and below some flat vectors of the user's."""
        values = np.array([self.of(x) for x in draws])
        if (values := values[np.isfinite(values)]).size:
            low, middle, top = np.quantile(values, [0.1, 0.5, 1])
            most = _MOST_SPREAD * draws.shape[1]
            self._level, self._margin = (
                max(middle, top - 2 * most),
                _MARGIN + _SPREADS * min(middle - low, most),
            )
            self.floor, self._best = self._level - self._margin, -np.inf
            for flat in admitted:
                self._admit(self.of(flat))

    def _admit(self, log_prior: float) -> None:
        # As far out again, so that a few steps reach any distance.
        if np.isfinite(log_prior):
            self.floor = min(self.floor, 2 * log_prior - self._level - self._margin / 2)

    def follow(self, log_prior: float, logp: float) -> None:
        """Take note of a call. Where the likelihood is higher than ever, it may pull further."""
        if self._best + 1 < logp - log_prior < np.inf:
            self._best = logp - log_prior
            self._admit(log_prior)

    def freeze(self, floor: float | None = None) -> None:
        """Keep the floor from now on, or that of an earlier plan."""
        self.floor, self._best = self.floor if floor is None else floor, np.inf
