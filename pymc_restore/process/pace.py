"""A tuned process, and how fast it runs."""

from dataclasses import dataclass

import numpy as np

from pymc_restore.kernels.kernel import HAMILTONIAN, WALK
from pymc_restore.model.target import Target
from pymc_restore.process.chain import Process

USUAL_DRAWS = 4000
_FREE_WORK_PER_DRAW = 2e4
_SPARE_WORK = 6e5  # for each draw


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
        calls = self.renewal * self.calls
        spacing = 0.9 if calls < 1.35 else 1.7
        if self.process.whitening and calls < 2:  # a few more are nothing beside making the map
            spacing = float(np.clip(_SPARE_WORK / (self.work * self.renewal), spacing, 3.4))
        return self.renewal * spacing

    def most_calls_per_jump(self, target: Target) -> int:
        """Bound the density calls of one jump."""
        kernel, ladder = self.process.kernel, self.process.ladder

        def of_move(kind: int) -> int:
            if kind not in (WALK, HAMILTONIAN):
                return 1
            leaps = 2**kernel.depth + 3 * (kernel.pieces - 1)
            return target.layout.n_discrete + (leaps if kind == HAMILTONIAN else 1)

        return max(of_move(kernel.kind), ladder.moves * of_move(ladder.kind) * bool(ladder.top))

    def patience(self) -> int:
        """Return the number of density calls after which a draw is taken never to come."""
        # On a bridge, a tour far below the top takes calls and no time.
        longest = max(self.step_interval(), 2 * self.process.ladder.barrier)
        return int(20_000 + 1000 * self.calls * longest)
