"""One round: a real run of the process, and the report on it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.improper import refuse_escape
from pymc_restore.adapt.pool import Pool, autocorrelation_times
from pymc_restore.adapt.weigh import most_draws
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.process.chain import Chain, Process


class Trial(NamedTuple):
    """A process, where its chains start, and guesses at its calls: by unit of time, and by move."""

    process: Process
    starts: Array
    calls: float
    move_calls: float
    bridge_calls: float = 0.0  # for an effective tour, by a pilot that found them too many

    @property
    def fewest_calls(self) -> float:
        """The calls of the shortest round that would show anything."""
        ladder, share = (
            self.process.ladder,
            min(self.process.rates.holding_rate * self.move_calls, 1),
        )
        if ladder.top:
            return self.calls * (1 + 2 * ladder.barrier) * c.TELLING_TOURS * 2
        return len(self.starts) * c.MOVES_OF_A_CHAIN * min(self.move_calls, 64) * share


class ChainRun(NamedTuple):
    """One chain's reduced draws, its scalars and state at the end, and its tallies on any rungs."""

    states: Array
    draws: Array
    scalars: np.void
    end: Array
    tallies: Array
    copies: Array


@dataclass(frozen=True)
class Report:
    """How a process performed. Times are in its own units, and infinite if they were not seen."""

    plan: Trial
    chains: list[ChainRun]
    interval: float
    work: float  # of one call
    mixing: float  # time for an effective draw
    touring: float  # time for an effective tour

    def total(self, tally: str) -> float:
        """Add one of the chains' running sums."""
        return float(sum(chain.scalars[tally] for chain in self.chains))

    @property
    def time(self) -> float:
        """Process time of all the chains."""
        return max(self.total("tour_start") + self.total("length") - self.total("hold"), 1e-300)

    @property
    def calls(self) -> float:
        """Calls for a unit of time."""
        return self.total("calls") / self.time

    @property
    def tour_rate(self) -> float:
        """Tours in a unit of time, which is C / Z."""
        return max(self.total("tour"), 1) / self.time

    @property
    def log_z(self) -> float:
        """The log evidence that the rate of tours implies."""
        return self.plan.process.rates.log_c - float(np.log(self.tour_rate))

    @property
    def tallies(self) -> Array:
        """What the chains added up on each rung."""
        return np.sum([chain.tallies for chain in self.chains], axis=0)

    @property
    def divergent(self) -> float:
        """The share of the local moves that diverged."""
        return self.total("divergences") / max(self.total("local_moves"), 1)

    @property
    def mixed(self) -> bool:
        """Whether the chains were long enough to show how fast they mix."""
        return self.mixing * 4 * len(self.chains) < self.time

    @property
    def drifting(self) -> bool:
        """Whether the chains' log densities were still moving one way, as in an early warm-up."""
        thirds = [np.array_split(x.draws["logp"], 3) for x in self.chains if len(x.draws) > 8]
        if self.touring < np.inf or self.plan.process.ladder.top or not thirds:
            return False
        drifts = [(x[2].mean() - x[0].mean()) / (x[2].std() + 1e-9) for x in thirds]
        return bool(abs(np.median(drifts)) > c.DRIFT)

    def work_with(self, budget: Budget, mu: Mixture) -> float:
        """Return the work of a call if the process had another `mu`.

        A trajectory keeps to one component, and only its ends and regenerations need them all.
        """
        process, whole = self.plan.process, self.total("tour") + 2 * self.total("local_moves")
        share = 1.0 if process.ladder.top else min(whole / max(self.total("calls"), 1), 1.0)
        cost = (
            process.cost - process.mixture.cost + mu.cost * (share + (1 - share) / len(mu.weights))
        )
        return budget.work(process.kernel.kind, cost)

    def needed_calls(self, ess: float = c.WANTED_ESS, tours: float = c.WANTED_TOURS) -> float:
        """Return the calls of a run with so many effective draws and tours."""
        return self.calls * max(ess * self.mixing, tours * self.touring)

    @property
    def cost(self) -> float:
        """The work of a good run: the one cost by which plans are compared."""
        return self.needed_calls() * self.work


def _run_chain(
    target: Target, process: Process, start: Array, seed: int, n: int, interval: float, calls: int
) -> ChainRun:
    rng = np.random.default_rng(seed)
    chain = Chain(target, process, rng)
    chain.place(start)
    chain.state["wait"] = interval * rng.random()
    stretch = chain.run(n, interval, max_calls=calls, reduced=True)
    ends = chain.snapshot().scalars[0], chain.x, chain.rung_tallies, chain.copies.copy()
    return ChainRun(stretch.states.copy(), stretch.draws.copy(), *ends)


def _effective_tours(chains: list[ChainRun]) -> float:
    """Count the tours by their lengths, less those that were placed and not regenerated."""
    lengths = np.array([x.scalars["tour_start"] + x.scalars["length"] for x in chains])
    squares = sum(x.scalars["tour_squares"] + x.scalars["length"] ** 2 for x in chains)
    first = sum(int((x.draws["tour"] == 0).sum()) for x in chains)
    placed = first / max(sum(len(x.draws) for x in chains), 1)
    return float(lengths.sum() ** 2 / (squares + 1e-300) * (1 - placed))


def run_round(
    workers: Workers, budget: Budget, plan: Trial, calls: float, rng: np.random.Generator
) -> Report:
    """Run a chain from each of a plan's starts, for `calls` in all, and measure them."""
    process, count = plan.process, len(plan.starts)
    n = max(min(2 * calls, most_draws(budget)) // count, 4)
    interval = calls / (count * plan.calls * n)
    tasks = [
        (process, x, rng.integers(2**63), int(3 * n), interval, int(calls // count))
        for x in plan.starts
    ]
    # A kernel in Python has state of its own, which cannot be shared.
    chains = (Workers(workers.target) if process.kernel.python else workers).map(_run_chain, tasks)
    refuse_escape(budget.target, np.array([chain.end for chain in chains]))
    report = Report(plan, chains, interval, np.nan, np.inf, np.inf)
    report = replace(report, work=report.work_with(budget, process.mixture))
    budget.spend(report.total("calls") * report.work + c.ROUND_OVERHEAD)
    if (tours := _effective_tours(chains)) > c.TELLING_TOURS:
        report = replace(report, touring=report.time / tours)
    if series := [np.column_stack([x.draws["logp"], x.states]) for x in chains if len(x.draws)]:
        mixing = interval * autocorrelation_times(series).max()
        report = replace(report, mixing=min(mixing, 1.5 * report.touring))
    return report


def pooled(budget: Budget, pool: Pool, report: Report, rng: np.random.Generator) -> Pool:
    """Add a round's draws to a pool. Until tours renew them, they replace what came before."""
    renewed = report.touring < np.inf
    kept = [(x.states, x.draws) for x in report.chains if len(x.draws) > 3]
    if not kept:
        return pool
    if not renewed:  # the chains may have been on their way to the mass
        kept = [(x[len(x) // 4 :], draws[len(x) // 4 :]) for x, draws in kept]
    states, draws = map(np.concatenate, zip(*kept))
    chain = np.repeat(np.arange(len(kept)), [len(x) for x, _ in kept])
    tours = np.cumsum(np.diff(draws["tour"], prepend=0) | np.diff(chain, prepend=0) != 0)
    first = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    weights = np.diff(first, append=len(states)) / len(states)
    slowness = np.quantile(autocorrelation_times([x for x, _ in kept], own_means=True), 0.75)
    worth = np.full(first.size, min(len(states) / slowness * (weights @ weights), 1))
    states, logp = states[first], draws["logp"][first]
    if symmetry := report.plan.process.symmetry:
        spread = symmetry.spread(states, rng)
        states, logp = spread, logp + symmetry.log_weights(spread) - symmetry.log_weights(states)
    new = Pool(states, logp, weights, worth, tours[first])
    if (renewed or report.plan.process.ladder.top) and pool.n_effective > c.TELLING_TOURS:
        new = pool.joined(new, max(new.n_effective / (new.n_effective + pool.n_effective), 0.6))
    return new.thinned(rng, most_draws(budget))
