"""What a density call costs, and what each stage of tuning may spend.

Work is in the units of `Target.cost`, about nanoseconds. It is read from the model's graph and
never from a clock, so a seed gives the same plan on a busy machine.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.layout import Layout
from pymc_restore.core.meter import Meter, OutOfCalls
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN, WALK

_log = logging.getLogger("pymc_restore")

MOST_UNKNOWNS = 50_000  # 4 x 1000 draws of them are 1.6 GB
MOST_WITHOUT_GRADIENT = 2000
SMALL = 12  # up to here, draws alone give a good fit, and compiling a gradient does not pay
_LARGEST_PATCHED = 30  # unknowns; with more, a patch needs gradients to hit its pocket
_CHEAP_CALL = 5000
_DEAR_DIFFERENCES = 1e5  # at this, a search spends as long on them as a compiler would
_MOST_VALUES = 4_000_000  # in any one array of draws
_WORK_PER_COORDINATE = 30.0  # of a simple map
_GRADIENT_FACTOR = 2.0
_ISLANDS, _STAGES = 32, 20  # so that a mode with a fifth of the mass is missed once in 1,000
FEWEST_CALLS = 200  # that any plan can be made with
# Shares of the calls that are left, under a limit.
_POPULATION_SHARE, _FITTING_SHARE, _WALK_SHARE = 0.2, 0.4, 0.5
CLOSING_CALLS = 8  # kept for a plan's fingerprint
LEAPS = 7  # density calls of a typical Hamiltonian move


class Allowance(NamedTuple):
    """Work to spend, on no fewer and no more than so many items."""

    work: float
    fewest: int
    most: int

    def buys(self, price: float) -> int:
        """Return how many items to take, given the work of one."""
        return int(np.clip(self.work / price, self.fewest, self.most))


# Climbs, by what the search has found so far.
ONE_PEAK = Allowance(2.5e8, 32, 2000)
ONE_PLAIN_PEAK = Allowance(2e7, 32, 200)  # of a model that can have no narrow basins
SEVERAL_PEAKS = Allowance(1.5e9, 48, 12_000)
SEVERAL_DEAR_PEAKS = Allowance(6e8, 40, 200)  # where a climb is many calls to Python
STILL_FINDING = Allowance(1e10, 256, 150_000)
SUMMITS = Allowance(2e8, 8, 256)  # in too many dimensions to describe a peak
# Density calls.
_FEASIBLE_STARTS = Allowance(5e8, 500, 100_000)
_POPULATION = Allowance(6e7, 1000, 10**6)
_DEAR_POPULATION = 125  # for each unknown, up to the usual
_FULL_POPULATION = Allowance(8e8, 0, 10**9)  # on having every island, if that takes more
_NEEDLES = Allowance(3e9, 0, 300_000)
_SYMMETRIES = Allowance(2e7, 60, 600)
_SYMMETRY_CHECKS = Allowance(1e8, 100, 4000)
_HESSIAN = Allowance(5e9, 1000, 10**9)
_REFIT_WORK, _SPLIT_WORK = 700.0, 6e8  # of Python: for each number drawn, and for each split
_REFITS = {False: 2e10, True: 2.5e9}
PLAIN_EFFORT = 0.15  # on the population of a plain model, whose climbs find any other modes
_ROUND_WORK, _FEWEST_TO_JUDGE = 1e8, 500
_WALK = Allowance(6e9, 25_000, 10**8)
_BRIDGE_CALLS = 1.5e6
_PILOT = Allowance(6e8, 6000, 10**8)
_PLAIN_RUN = Allowance(2e9, 10_000, 10**9)
_AMPLE_RUN = Allowance(4e10, 100_000, 10**9)
_LONGEST_RUN = Allowance(5e11, 500_000, 10**9)


class RunCalls(NamedTuple):
    """Calls for 4 x 1000 draws: spent without need, for a good run, and for a barely good one."""

    free: int
    ample: int
    most: int


class Cooling(NamedTuple):
    """The size of a tempered population. Particles are resampled only within their island."""

    islands: int
    each: int
    stages: int
    moves: int

    @property
    def visits(self) -> int:
        """Moves of all particles together, if every stage is needed."""
        return self.islands * self.each * self.stages * self.moves


@dataclass(frozen=True)
class Budget:
    """Answers every stage's "how many?", and shows how far the stage has got."""

    layout: Layout
    call: float
    native: bool
    sweep: int = 0  # the calls to update each integer once
    show: Callable[[str, float, str], None] = lambda *_: None
    meter: Meter = field(default_factory=Meter)
    cuts: set[Flag] = field(default_factory=set)  # what a limit on calls has cut short so far

    @classmethod
    def of(cls, target: Target, show: Callable[[str, float, str], None] = show) -> "Budget":
        """Return the budget for a target."""
        parts = target.layout, target.cost, target.native, target.terms.sweep_calls
        return cls(*parts, show, target.meter)

    @contextmanager
    def optional(self, cut: Flag, calls: float | None = None) -> Iterator[None]:
        """Leave a block, and note the `cut`, if it needs more than `calls` or than are left."""
        try:
            with self.meter.at_most(calls):
                yield
        except OutOfCalls:
            self.cuts.add(cut)

    @property
    def population_calls(self) -> float:
        """Most calls for the first population."""
        return _POPULATION_SHARE * self.meter.left

    @property
    def search_calls(self) -> float:
        """Most calls for the climbs, so that enough are left to fit what they find."""
        left = self.meter.left
        return left - min(_FITTING_SHARE * left, 4 * self.round_size(2, 1.0))

    @property
    def usual_calls(self) -> int:
        """About how many calls tuning takes on a plain posterior without a gradient."""
        climbs = ONE_PEAK.fewest * (self.reals + 2) * self.climb_steps(False)
        return _POPULATION.fewest + climbs + 2 * self.round_size(1, 1.0)

    def climb_steps(self, analytic: bool) -> int:
        """Return the most steps of one climb. Where each is dear, only the best go further."""
        return 100 + 2 * min(self.reals, 200) if self.native or analytic else 10 + 2 * self.reals

    def report(self, stage: str, spent: float, news: str) -> None:
        """Say which share of its budget a stage has spent."""
        _log.debug("%s, %.0f%%: %s", stage, 100 * spent, news)
        self.show(stage, min(spent, 1.0), news)

    @property
    def reals(self) -> int:
        """Number of real coordinates."""
        return self.layout.size - self.layout.n_discrete

    @property
    def cheap(self) -> bool:
        """Whether calls cost less than the Python around them."""
        return self.call < _CHEAP_CALL

    @property
    def wants_gradient(self) -> bool:
        """Whether finite differences would take longer than compiling a gradient."""
        return self.reals > (3 if self.reals * self.call > _DEAR_DIFFERENCES else SMALL)

    def work(self, kind: int = WALK, mu: float | None = None) -> float:
        """Return the work of one call by a kernel, with that of mu's map."""
        mu = _WORK_PER_COORDINATE * self.layout.size if mu is None else mu
        return (self.call + mu) * (_GRADIENT_FACTOR if kind == HAMILTONIAN and self.native else 1)

    def climbing_work(self, calls: float, analytic: bool) -> float:
        """Return the work of some calls by the optimiser."""
        return calls * (self.call * (1.5 if analytic else 1) + 15 * self.layout.size)

    def screening_work(self, usual: Allowance, climb: float) -> float:
        """Return the work to spend on choosing each climb's start, given that of a climb."""
        return 0.5 * usual.work / usual.buys(climb) if self.native else 0.15 * climb

    def describes_peaks(self, analytic: bool) -> bool:
        """Whether peaks get a Hessian. With many reals, gradients at draws give a better fit."""
        return self.reals <= (64 if analytic else 300)

    @property
    def hessian_calls(self) -> int:
        """Most calls for one Hessian."""
        return _HESSIAN.buys(self.call)

    @property
    def symmetry_guesses(self) -> int:
        """Most symmetries to try."""
        return _SYMMETRIES.buys(self.call)

    @property
    def symmetry_checks(self) -> int:
        """Draws of the posterior at which a fold must hold."""
        return _SYMMETRY_CHECKS.buys(self.call)

    @property
    def may_fold(self) -> bool:
        """Whether calls are free enough for a fold, whose checks cannot be cut short."""
        return self.native and not self.meter.is_limited

    @property
    def patches_from_states(self) -> bool:
        """Whether the states of a rehearsal are enough to mend what mu leaves uncovered."""
        return self.native and self.layout.size <= _LARGEST_PATCHED

    def needle_calls(self, climbed: float) -> int:
        """Return the most redraws around one peak, given the work of the climbs so far."""
        price = self.call + 100 * self.layout.size
        return (
            _NEEDLES.buys(price) if self.native else min(_NEEDLES.buys(price), int(climbed / price))
        )

    @property
    def feasible_starts(self) -> int:
        """Most draws of the prior to try for one of positive density."""
        return min(_FEASIBLE_STARTS.buys(self.call + 100 * self.layout.size), self.meter.left // 3)

    def most_states(self, width: int = 0) -> int:
        """Return how many states to hold at once, each with a row of `width` other numbers."""
        return max(_MOST_VALUES // max(self.layout.size, width), 200)

    def moves_to_forget(self, kind: int) -> int:
        """Return how many moves it takes to get well away from a state."""
        return 1 if kind == HAMILTONIAN else max(self.layout.size - self.layout.n_tables, 1)

    def calls_per_move(self, kind: int) -> int:
        """Guess the density calls of a move."""
        return self.sweep + (LEAPS if kind == HAMILTONIAN else 1)

    def cooling(self, kind: int, effort: float = 1.0) -> Cooling:
        """Size a population. Climbs serve few dimensions well, so many get more of it."""
        effort *= float(np.clip(self.layout.size / 20, 1, 8))
        calls: float = _POPULATION.buys(self.work(kind))
        calls = effort * (calls if self.native else min(calls, _DEAR_POPULATION * self.layout.size))
        moves = min(self.moves_to_forget(kind), 10)
        visits = calls / (moves * self.calls_per_move(kind))
        price = moves * self.calls_per_move(kind) * self.work(kind)
        if self.native and effort >= 1:
            visits = max(visits, min(_FULL_POPULATION.buys(price), _ISLANDS * _STAGES))
        islands = int(np.clip(visits / _STAGES, 8, _ISLANDS))
        stages = int(np.clip(visits / islands, 12, 25 + 2 * np.sqrt(self.layout.size)))
        most = self.most_states() // islands
        each = int(np.clip(visits / (islands * stages), 1, max(min(6 * effort, most), 1)))
        return Cooling(islands, each, stages, moves)

    def round_size(self, components: int, effort: float) -> int:
        """Return how many draws a round of importance sampling can afford."""
        size = self.layout.size
        least = (150 if self.native else 100) * min(size + 1, 20)
        least += 20 * min(size + 1, 10) * (components - 1)
        n = effort * np.clip(_ROUND_WORK / self.call, least, max(least, 4000 + 600 * components))
        return int(min(n, max(self.most_states(components), 500)))

    def trial_size(self, components: int) -> int:
        """Return the size of a round that can show a draft to be good, though not improve it."""
        enough = max(_ROUND_WORK / self.call, _FEWEST_TO_JUDGE * components)
        return int(min(self.round_size(components, 1.0), enough))

    def refits_spent(self, draws: int, parts: int, splits: int, good: bool) -> float:
        """Return the share of their budget that refits have used, given the draws of all rounds.

        Once mu is `good`, they should take no longer than the sampling that they speed up.
        """
        work = draws * self.layout.size * _REFIT_WORK * (1 + parts / 4) + splits * _SPLIT_WORK
        return work / (_REFITS[good] + 20_000 * self.call)

    @property
    def walks(self) -> int:
        """How many regions may be learned by MCMC."""
        return 64 if self.cheap and self.layout.size <= SMALL and not self.layout.n_discrete else 8

    def walks_of(self, calls: float) -> int:
        """Return how many walks of so many calls are better than a bridge that needs none."""
        return int(np.clip(_BRIDGE_CALLS / calls, 8, self.walks))

    def walk_calls(self, kind: int) -> int:
        """Return the most calls for learning one region by MCMC."""
        usual = _WALK.buys(self.work(kind)) * max(1, self.layout.size / 200) ** 0.5
        return int(min(usual, _WALK_SHARE * self.meter.left + 1))

    @property
    def walk_draws(self) -> int:
        """Independent draws for a fit that has no gradients to help it."""
        size = self.layout.size
        return int(np.clip(40 * size, 2500, 4000)) if self.native else 60 * (size + 2)

    def pilot_calls(self, work: float) -> int:
        """Return the calls of one pilot run, given the work of each."""
        return _PILOT.buys(work)

    def run_calls(self, work: float) -> RunCalls:
        """Return the calls that a run of the usual length may take, given the work of each."""
        return RunCalls(_PLAIN_RUN.buys(work), _AMPLE_RUN.buys(work), _LONGEST_RUN.buys(work))


def refuse_size(size: int, gradient: bool = True) -> None:
    """Raise if a model has more unknowns than tuning could deal with."""
    if size > (MOST_UNKNOWNS if gradient else MOST_WITHOUT_GRADIENT):
        raise RestoreError(
            f"The model has {size:,} unknowns{'' if gradient else ' without a gradient'}. Restore "
            f"takes at most {MOST_UNKNOWNS:,} in all, and {MOST_WITHOUT_GRADIENT:,} reals without "
            "a gradient. Use NUTS, or integrate out some of the latent variables."
        )
