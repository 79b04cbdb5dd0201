"""A tuned process, and how fast it runs."""

from dataclasses import dataclass

import numpy as np

from pymc_restore.local.kernel import HAMILTONIAN, WALK
from pymc_restore.local.latent import MOST_LEAPS
from pymc_restore.process.chain import Process
from pymc_restore.target.model import Target

_FREE_WORK_PER_DRAW = 1e5


@dataclass(frozen=True)
class Pace:
    """A process and how it performs. Times are in the process's own units.

    `renewal` is the time per effective draw; `calls`, `work` and `tour_rate` count per unit time.
    `warmup` counts the draws' worth of time that a chain needs to forget its start.
    """

    process: Process
    renewal: float
    calls: float
    work: float
    tour_rate: float = 1.0
    warmup: int = 0
    regenerates: bool = True

    def step_interval(self) -> float:
        """Return a time between draws that makes them all but independent.

        `pm.sample` spends more on a draw than many cheap density calls cost.
        """
        fewest = 3.5 if self.renewal * self.calls < 8 else 2.2
        return self.renewal * float(
            np.clip(_FREE_WORK_PER_DRAW / (self.work * self.renewal), fewest, 8)
        )

    def dense_interval(self) -> float:
        """Return a time between draws that wastes few density calls, where draws cost nothing."""
        return self.renewal * (0.9 if self.renewal * self.calls < 1.35 else 1.7)

    def most_calls_per_jump(self, target: Target) -> int:
        """Bound the density calls of one jump."""
        kind = self.process.kernel.kind
        if kind not in (WALK, HAMILTONIAN):
            return 1
        return target.layout.n_discrete + (MOST_LEAPS + 1 if kind == HAMILTONIAN else 1)

    def patience(self) -> int:
        """Return the number of density calls after which a draw is taken never to come."""
        return int(20_000 + 1000 * self.calls * self.step_interval())
