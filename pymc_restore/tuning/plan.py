"""The frozen result of tuning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_restore._jit import Array
from pymc_restore.flags import sentences
from pymc_restore.local.kernel import KERNEL_NAMES
from pymc_restore.target.layout import Layout
from pymc_restore.target.model import Target
from pymc_restore.tuning.pilot import Pace

_MOST_COLUMNS = 40


class Fingerprint(NamedTuple):
    """A target's variables and its log density at a few states. It tells models and data apart."""

    signature: list
    states: Array
    logp: Array

    def matches(self, target: Target) -> bool:
        """Whether a target has the same variables and, to rounding error, the same density."""
        if target.layout.signature != self.signature:
            return False
        tolerance = 500 * target.precision
        logp = target.evaluate(self.states)
        close = np.isclose(logp, self.logp, tolerance, 100 * tolerance, equal_nan=True)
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


class Modes(NamedTuple):
    """The modes that were found, heaviest first. `flat` has their peaks as flat vectors."""

    flat: Array
    mass: Array
    hits: Array


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What was learned about a model: mu, the rates and the local kernel.

    Read it from `RestoreStep.plan`, and pass it as `plan=` to skip tuning next time.
    """

    _pace: Pace
    _flags: int
    _modes: Modes
    _fingerprint: Fingerprint
    _layout: Layout
    _to_variables: Callable[[Array], dict[str, Array]]

    @property
    def log_c(self) -> float:
        """Log of the constant C in the regeneration rate C mu(x) / p(x)."""
        return self._pace.process.rates.log_c

    @property
    def holding_rate(self) -> float:
        """Local moves per unit of time."""
        return self._pace.process.rates.holding_rate

    @property
    def kernel(self) -> str:
        """Name of the local kernel."""
        return KERNEL_NAMES[self._pace.process.kernel.kind]

    @property
    def time_per_effective_draw(self) -> float:
        """Process time for one effective draw. The time between draws is a multiple of it."""
        return self._pace.renewal

    @property
    def problems(self) -> list[str]:
        """What tuning found wrong, each with its remedy."""
        return sentences(self._flags)

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode: its mass, the climbs that reached it, and where its peak is."""
        columns = {"mass": self._modes.mass, "hits": self._modes.hits}
        for name, values in self._to_variables(self._modes.flat).items():
            for index in list(np.ndindex(values.shape[1:]))[:_MOST_COLUMNS]:
                label = name + (str(list(index)) if index else "")
                columns[label + "_" * (label in columns)] = values[(slice(None), *index)]
        return pd.DataFrame(columns).rename_axis("mode")

    def draw_mu(self, draws: int, random_seed: int | None = None) -> dict[str, Array]:
        """Draw from the regeneration distribution.

        Parameters
        ----------
        draws : int
            Number of draws.
        random_seed : int, optional
            Seed.

        Returns
        -------
        dict
            An array for each free variable, on the model's own scale, with the draws first.
        """
        states = self._pace.process.mu.draw(np.random.default_rng(random_seed), draws)
        return self._to_variables(self._layout.to_flat(states, self._modes.flat[0]))

    def __repr__(self) -> str:
        return (
            f"Plan(modes={len(self._modes.mass)}, kernel={self.kernel!r}, log_c={self.log_c:.4g}, "
            f"holding_rate={self.holding_rate:.3g}, "
            f"time_per_effective_draw={self.time_per_effective_draw:.3g})"
        )
