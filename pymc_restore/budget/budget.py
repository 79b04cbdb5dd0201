"""What a density call costs, and what tuning may still spend.

Work is read from the model's graph and never from a clock, so a seed gives the same plan on a busy
machine. Only a user's `tuning_seconds` looks at the time.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_restore.budget import constants as c
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.kernels.blocked import moves_in_blocks
from pymc_restore.kernels.kernel import HAMILTONIAN, WALK
from pymc_restore.model.target import Target
from pymc_restore.progress import Progress


@dataclass
class Spending:
    """What tuning has used up, in any coordinates."""

    work: float = 0.0  # of the rounds so far
    start: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Budget:
    """Answers "how many?", and shows how far tuning has got.

    `goal` is how many usual runs the user's targets ask for, or zero if there are none.
    """

    target: Target
    progress: Progress = field(default_factory=Progress)
    seconds: float = np.inf
    goal: float = 0.0
    cuts: set[Flag] = field(default_factory=set)  # what the user's limits have cut short
    spending: Spending = field(default_factory=Spending)

    def on(self, target: Target) -> "Budget":
        """Return the same budget for another view of its target."""
        return replace(self, target=target)

    @property
    def spent(self) -> float:
        """The work of the rounds so far."""
        return self.spending.work

    def spend(self, work: float) -> None:
        """Count some work of the rounds."""
        self.spending.work += work

    @property
    def reals(self) -> int:
        """Number of real coordinates."""
        return self.target.layout.size - self.target.layout.n_discrete

    @property
    def calls_left(self) -> int:
        """How many more calls the user allows."""
        return self.target.meter.left

    @property
    def elapsed(self) -> float:
        """Seconds of tuning so far, compilation aside."""
        return time.monotonic() - self.spending.start

    def is_late(self, share: float = 1.0) -> bool:
        """Whether this share of the user's time has passed."""
        return self.elapsed > share * self.seconds

    @contextmanager
    def optional(self, cut: Flag, share: float = 1.0) -> Iterator[None]:
        """Leave a block, and note the `cut`, if it needs more than a share of the calls left."""
        try:
            with self.target.meter.at_most(share * self.calls_left):
                yield
        except OutOfCalls:
            self.cuts.add(cut)

    @contextmanager
    def compiling(self, what: str) -> Iterator[None]:
        """Say what a block compiles, and keep it off the clock."""
        self.progress.show(None, news=f"compiling {what}")
        start = time.monotonic()
        yield
        self.spending.start += time.monotonic() - start
        self.progress.show(None)

    @property
    def compiling_work(self) -> float:
        """The work of compiling the gradient."""
        return c.COMPILING_WORK * max(self.target.nodes / c.USUAL_NODES, 1)

    @property
    def starts_with_gradient(self) -> bool:
        """Whether a gradient saves more than it costs. A walk's work grows with reals squared."""
        searching = self.reals * self.target.cost * c.FEWEST_RUNS.most * 500
        walking = c.COMPILING_WORK * (self.reals / c.SMALL) ** 2
        return max(searching, walking) > self.compiling_work

    def gradient_is_due(self, next_round: float, whole_run: float) -> bool:
        """Whether a gradient has become worth compiling, given the work that lies ahead."""
        spent = self.spent + next_round + c.GRADIENT_WORTH
        of_use = self.reals > c.SMALL or spent > c.COMPILING_WORK
        return of_use and spent + min(whole_run, c.SAMPLING.work) > self.compiling_work

    def compile_gradient(self) -> bool:
        """Compile the gradient, unless that was tried. Say whether there is one."""
        if self.reals and not self.target.gradient_tried:
            with self.compiling("the gradient"):
                self.target.enable_gradient()
        return self.target.has_gradient

    @property
    def kind(self) -> int:
        """The best kernel that needs no more compiling."""
        return HAMILTONIAN if self.target.has_gradient and self.reals > 1 else WALK

    def work(self, kind: int = WALK, mu: float | None = None) -> float:
        """Return the work of one call by a kernel, with that of mu's map."""
        mu = 30.0 * self.target.layout.size if mu is None else mu
        kept = c.KEPT_MAP * self.map_cost * (kind == HAMILTONIAN and moves_in_blocks(self.target))
        return self._by(kind, self.target.cost + mu - kept)

    def _by(self, kind: int, work: float) -> float:
        return work * (2 if kind == HAMILTONIAN and self.target.native else 1)

    @property
    def map_cost(self) -> float:
        """The part of a call's work that goes to whitening, which NUTS would not pay."""
        return self.target.whitening.cost if self.target.whitening else 0.0

    def most_states(self, width: int = 0) -> int:
        """Return how many states to hold at once, each with a row of `width` other numbers."""
        return max(c.MOST_VALUES // max(self.target.layout.size, width), 200)

    def moves_to_forget(self, kind: int) -> int:
        """Return how many moves it takes to get well away from a state."""
        layout = self.target.layout
        return 1 if kind == HAMILTONIAN else max(layout.size - layout.n_tables, 1)

    def calls_per_move(self, kind: int) -> int:
        """Guess the density calls of a move."""
        return self.target.terms.sweep_calls + (2**c.SMC_DEPTH if kind == HAMILTONIAN else 1)

    def usual_bound(self, allowance: c.Allowance, work: float) -> float:
        """Return the most calls by default. A dear model buys more work; dear maps do not."""
        leapfrog = c.LEAPFROG_WORK * self.target.layout.size
        plain = min(self._by(self.kind, self.target.cost + leapfrog - self.map_cost), work)
        return allowance.buys(plain) * plain / work

    def bound(self, allowance: c.Allowance, work: float) -> float:
        """Return the most calls of tuning or of sampling, given the work of each."""
        return self.usual_bound(allowance, work) * (c.GOAL_EFFORT if self.goal else 1.0)

    def tuning_left(self, work: float) -> float:
        """Return how many more calls of some `work` the rounds may make."""
        return self.bound(c.TUNING, work) - self.spent / work


def refuse_size(size: int, gradient: bool = True) -> None:
    """Raise if a model has more unknowns than tuning could deal with."""
    if size > (c.MOST_UNKNOWNS if gradient else c.MOST_WITHOUT_GRADIENT):
        raise RestoreError(
            f"The model has {size:,} unknowns{'' if gradient else ' without a gradient'}. Restore "
            f"takes at most {c.MOST_UNKNOWNS:,} in all, and {c.MOST_WITHOUT_GRADIENT:,} reals "
            "without a gradient. Use NUTS, or integrate out some of the latent variables."
        )
