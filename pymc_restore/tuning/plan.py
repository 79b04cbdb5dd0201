"""The frozen result of tuning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_restore._jit import Array
from pymc_restore.flags import sentences
from pymc_restore.local.kernel import KERNEL_NAMES
from pymc_restore.target.fingerprint import Fingerprint
from pymc_restore.target.layout import Layout
from pymc_restore.tuning.pace import Pace

_MOST_COLUMNS = 40


class Modes(NamedTuple):
    """The modes that were found, heaviest first. `flat` has their peaks as flat vectors."""

    flat: Array
    mass: Array
    hits: Array


@dataclass(frozen=True)
class Tuned:
    """A plan as the package uses it. `layout` is that of the variables that the process samples."""

    pace: Pace
    flags: int
    modes: Modes
    fingerprint: Fingerprint
    layout: Layout


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What was learned about a model: mu, the rates and the local kernel.

    Read it from `RestoreStep.plan`, and pass it as `plan=` to skip tuning next time.
    """

    _tuned: Tuned
    _to_variables: Callable[[Array], dict[str, Array]]

    @property
    def log_c(self) -> float:
        """Log of the constant C in the regeneration rate C mu(x) / p(x)."""
        return self._tuned.pace.process.rates.log_c

    @property
    def holding_rate(self) -> float:
        """Local moves per unit of time."""
        return self._tuned.pace.process.rates.holding_rate

    @property
    def kernel(self) -> str:
        """Name of the local kernel."""
        return KERNEL_NAMES[self._tuned.pace.process.kernel.kind]

    @property
    def rungs(self) -> int:
        """Steps of the tempered bridge from mu to the posterior; zero if regeneration is direct."""
        return self._tuned.pace.process.ladder.top

    @property
    def barrier(self) -> float:
        """Sum of the rejection rates along the bridge. A tour's cost grows with its square."""
        return self._tuned.pace.process.ladder.barrier

    @property
    def time_per_effective_draw(self) -> float:
        """Process time for one effective draw. The time between draws is a multiple of it."""
        return self._tuned.pace.renewal

    @property
    def problems(self) -> list[str]:
        """What tuning found wrong, each with its remedy."""
        return sentences(self._tuned.flags)

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode: its mass, the climbs that reached it, and where its peak is."""
        columns = {"mass": self._tuned.modes.mass, "hits": self._tuned.modes.hits}
        for name, values in self._to_variables(self._tuned.modes.flat).items():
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
        states = self._tuned.pace.process.mu.draw(np.random.default_rng(random_seed), draws)
        return self._to_variables(self._tuned.layout.to_flat(states, self._tuned.modes.flat[0]))

    def __repr__(self) -> str:
        bridge = f", rungs={self.rungs}, barrier={self.barrier:.2g}" if self.rungs else ""
        return (
            f"Plan(modes={len(self._tuned.modes.mass)}, kernel={self.kernel!r}, "
            f"log_c={self.log_c:.4g}, holding_rate={self.holding_rate:.3g}, "
            f"time_per_effective_draw={self.time_per_effective_draw:.3g}{bridge})"
        )


def unwrap(plan: Plan) -> Tuned:
    """Return what a public plan is a view of."""
    return plan._tuned
