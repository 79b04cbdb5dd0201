"""Pilot runs of a process: how fast it mixes, and how often it regenerates."""

from dataclasses import dataclass

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.backends.pymc.cost import INTERPRETED_COST
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.process.chain import Process, stalled
from pymc_restore.process.pace import USUAL_DRAWS, Pace
from pymc_restore.tuning.ensemble import Run, autocorrelation_times, run_chains

WANTED_TOURS = 250  # effective ones in a usual run, for an error of 0.06 in the log evidence
_WANTED_ESS = 1500
FEWEST_TOURS, _FEWEST_ESS = 160, 750  # to settle for where they are dear
_TOURS_TO_JUDGE = 30
_PATIENCE = 5
_FIRST_SHARE = 0.15
_MOST_OVERTIME = 8.0  # for a process that regenerates, but too seldom to judge in the time allowed
_DRAWS_PER_RENEWAL = 2.0  # roughly what `Pace` makes of a renewal time


@dataclass(frozen=True)
class Trial:
    """A process, with its density calls per unit of time and the work of each."""

    process: Process
    mixing: float  # time per effective draw
    touring: float  # time per effective tour; inf if too few were seen
    calls: float
    work: float
    tour_rate: float
    divergent: float = 0.0  # a share of the local moves
    run: Run | None = None  # the last, unless it stalled

    @property
    def needed_calls(self) -> float:
        """The calls of a run that has enough effective draws and tours."""
        return self.calls * max(_WANTED_ESS * self.mixing, WANTED_TOURS * self.touring)

    def pace(self, budget: Budget, pockets: bool = False) -> Pace:
        """Space the draws to be independent if that is cheap, and else just as far as needed.

        A run is longer where there may be `pockets` of mass that a trial is too short to meet.
        """
        free, ample, most = budget.run_calls(self.work)
        for_draws = _FEWEST_ESS * self.mixing * self.calls
        least = max(for_draws, FEWEST_TOURS * self.touring * self.calls)
        regenerates = least < most
        if regenerates:
            patience = _PATIENCE if pockets else 1
            ideal = patience * max(self.mixing, self.touring / 2)
            calls = max(patience * free, least, min(self.needed_calls, ample))
        else:
            ideal, calls = self.mixing, min(max(free, 2 * for_draws), most / 15)
        renewal = min(ideal, calls / (self.calls * USUAL_DRAWS * _DRAWS_PER_RENEWAL))
        work = self.calls * self.work + python_work(self.process)
        warmup = 30 if regenerates else 300
        return Pace(self.process, renewal, self.calls, work, self.tour_rate, warmup, regenerates)


def python_work(process: Process) -> float:
    """Return the work per unit of time of local moves that run in Python."""
    return bool(process.kernel.python) * process.rates.holding_rate * INTERPRETED_COST / 3


def _mixing(run: Run) -> float:
    return float(
        max(autocorrelation_times(x).max() for x in (run.states, run.draws["logp"][..., None]))
    )


def _effective_tours(run: Run) -> float:
    sizes = np.concatenate([np.unique(tours, return_counts=True)[1] for tours in run.draws["tour"]])
    return sizes.sum() ** 2 / (sizes @ sizes)


def try_process(
    workers: Workers,
    budget: Budget,
    process: Process,
    starts: Array,
    rng: np.random.Generator,
    calls: float,
    tour_rate: float,
    allowed: float,
    least: float = 0.0,
) -> Trial:
    """Run with ever longer intervals, until the draws show the pace or `allowed` calls are spent.

    `calls` is a guess at those per unit of time. The first run makes at `least` so many.
    """
    n = min(150 if budget.native else 50, budget.most_states() // len(starts))
    interval = 1 / min(tour_rate, process.rates.holding_rate or np.inf) / 2
    interval = max(interval, least / (len(starts) * n * calls))
    if process.rates.slow:  # haste can make the guess far too low, so measure the calls first
        interval = min(interval, _FIRST_SHARE * allowed / (len(starts) * n * calls))
    work = budget.work(process.kernel.kind, process.cost)
    overtime = not process.ladder.top
    while True:
        longest = allowed / (len(starts) * n * calls)
        interval = min(interval, longest)
        limit = int(30 * calls * interval * n) + 2000
        run = run_chains(workers, process, starts, rng, n, interval, limit)
        if run.draws.shape[1] < 4:
            if process.ladder.top:  # a bridge that traps its tours is just not chosen
                return Trial(process, np.inf, np.inf, calls, work, tour_rate)
            raise stalled(limit, process)
        mixing, tours = _mixing(run), _effective_tours(run)
        measured = run.total("calls") / (interval * run.draws.size)
        calls = max(calls, measured) if process.kernel.python else measured
        slowest = max(mixing, run.draws.size / tours / 2)
        news = f"{tours:.0f} tours, ESS {run.draws.size / mixing:.0f}"
        news += f" in {run.total('calls'):,.0f} calls"
        news += f", {run.total('divergences'):.0f} of {run.total('local_moves'):.0f} moves diverged"
        budget.report("trying", interval / longest, news)
        hopeless = tours < 1.7 * len(starts) and interval > 0.24 * longest
        if hopeless or slowest < n / 15 or (tours > 1.2 * _TOURS_TO_JUDGE and mixing < n / 6):
            break
        if interval < 0.6 * longest:
            interval *= np.clip(max(mixing / 8, 1.6 * _TOURS_TO_JUDGE / tours), 2, 10)
        elif overtime and tours <= _TOURS_TO_JUDGE:
            # The alternative is a bridge, which costs far more to try.
            growth = min(1.5 * _TOURS_TO_JUDGE / (tours - len(starts)), _MOST_OVERTIME)
            interval, allowed, overtime = interval * growth, allowed * growth, False
        else:
            break
    touring = interval * run.draws.size / tours if tours > _TOURS_TO_JUDGE else np.inf
    divergent = run.total("divergences") / max(run.total("local_moves"), 1)
    return Trial(process, interval * mixing, touring, calls, work, tour_rate, divergent, run)
