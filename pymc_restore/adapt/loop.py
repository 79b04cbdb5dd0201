"""Tuning: rounds that double, each a real run of the process.

The shape is that of Pigeons (Surjanovic and others, arXiv:2308.09769). There is always a plan that
can be sampled, so a limit or an interrupt leaves the best one so far.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_restore.adapt.account import Account, claims_of
from pymc_restore.adapt.design import design
from pymc_restore.adapt.exploration import Exploration
from pymc_restore.adapt.floor import floor_round
from pymc_restore.adapt.grow import adapt_mu, first_fit
from pymc_restore.adapt.history import Row, describe, row_of
from pymc_restore.adapt.rounds import Report, pooled, run_round
from pymc_restore.adapt.verdict import best_report, is_worth_adapting, regenerates
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN
from pymc_restore.progress import LEARNING

_log = logging.getLogger("pymc_restore")


@dataclass
class Rounds:
    """The loop's state, which is whole at any moment. `fit` has the latest pool."""

    seen: Exploration
    fit: Fit
    account: Account
    reports: list[Report] = field(default_factory=list)
    history: list[Row] = field(default_factory=list)
    usable_from: int = 0  # the reports before this one had a mu that lacked a mode
    share: float = 1.0  # of the usual work, for the first round
    enough: float = 0.0  # calls for an effective tour, below which there is no more to learn
    floor: Report | None = None
    is_warm: bool = False  # then mu has dropped the particles that it measured to be light

    def best(self, budget: Budget) -> Report | None:
        """Return the best round whose mu has every mode that the latest one has."""
        owed = len(self.account.owed(self.fit, self.fit.mixture(budget)))
        whole = [
            x
            for x in self.reports[self.usable_from :]
            if x is self.reports[-1]
            or len(self.account.owed(self.fit, x.plan.process.mixture)) <= owed
        ]
        return best_report(budget, self.fit, whole, self.floor) if whole else None

    def add(self, budget: Budget, report: Report, rng: np.random.Generator) -> None:
        """Record a round, and add its draws to the pool."""
        self.history.append(row_of(self.fit, report))
        self.reports.append(report)
        pool, drifting = (
            pooled(budget, self.fit.pool, report, rng),
            report.drifting and budget.target.has_gradient,
        )
        self.fit = replace(self.fit, pool=pool, drifting=drifting)
        spent = budget.spent / (budget.bound(c.TUNING, report.work) * report.work)
        _log.debug("Round %d: %s", count := len(self.history), describe(self.history[-1]))
        budget.progress.show(LEARNING, max(spent, count / (count + 3)), f"round {count + 1}")


def draws_to_weigh(budget: Budget, calls: float, components: int) -> int:
    """Return how many fresh draws should weigh a mu, before a round of so many `calls`."""
    n = np.clip(
        calls / 8, 60 + 30 * components, min(2000 + 30 * components, budget.most_states(components))
    )
    return int(max(min(n, budget.calls_left / 4), 1))


def start(workers: Workers, budget: Budget, seen: Exploration, rng: np.random.Generator) -> Rounds:
    """Return the loop's state before its first round."""
    workers, budget = seen.view(workers, budget)
    n = draws_to_weigh(budget, c.FIRST_ROUND.buys(budget.work()), len(seen.maxima))
    fit = first_fit(workers, budget, seen, rng, n)
    # Then some of the modes are better than none.
    if seen.crowded and fit.divergence > c.BRIDGEABLE:
        seen = replace(seen, crowded=False)
        fit = first_fit(workers, budget, seen, rng, n)
    # The sites were fitted at the heaviest, so only its rivals can have been served worse.
    carried = [replace(x, is_carried=True) for x in claims_of(seen.unwhitened)[1:]]
    claims = claims_of(seen.listed()) + carried * (not seen.crowded)
    return Rounds(seen, fit, Account(claims, budget.target.layout))


def _first_starts(
    workers: Workers, budget: Budget, rounds: Rounds, rng: np.random.Generator
) -> Array:
    """Start at every maximum and particle, and where NUTS would, unless mu can weigh them all."""
    pool, seen, first = rounds.fit.pool, rounds.seen, workers.target.layout.n_discrete
    if rounds.fit.efficiency > c.FAIR_EFFICIENCY:
        residuals = seen.particles.logp - rounds.fit.mixture(budget).logpdf(seen.particles.states)
        missed = seen.particles.states[
            (residuals > rounds.fit.log_z + c.POCKET) & (not rounds.is_warm)
        ]
        return np.vstack([pool.states[pool.resample(rng, c.CHAINS)], missed])
    jittered = seen.symmetry.canonical(seen.origin[None].copy())
    jittered[:, first:] += rng.uniform(-1, 1, jittered[:, first:].shape)
    centres = [
        x.centre for x in seen.heavy(c.NEGLIGIBLE)[: c.MOST_CHAINS // 2 * (not seen.crowded)]
    ]
    most = c.FIRST_CHAINS.buys(budget.work(budget.kind)) if seen.whitening else None
    states = np.vstack(
        [*centres, seen.particles.states[:most], jittered[np.isfinite(workers.evaluate(jittered))]]
    )
    return states[np.arange(max(len(states), c.CHAINS)) % len(states)]


def _next_calls(budget: Budget, rounds: Rounds, calls: float) -> float:
    """Double a round, unless its chains have yet to reach the mass, or the bound is near."""
    last = rounds.reports[-1]
    if rounds.fit.drifting:
        return calls
    if last.touring < np.inf or last.plan.process.ladder.top:
        return 2 * calls
    return max(min(2 * calls, budget.tuning_left(last.work) / 3), calls / 2)


def _goes_on(budget: Budget, rounds: Rounds, calls: float, began: float) -> bool:
    """Whether to adapt for a round of so many `calls`, after one that `began` at some time."""
    last = rounds.reports[-1]
    if last.calls * last.touring < rounds.enough < np.inf:
        return False
    if not is_worth_adapting(budget, rounds.fit, rounds.reports, calls):
        return False
    if budget.elapsed + 2 * (budget.elapsed - began) > budget.seconds:
        return False
    if calls / 4 > budget.calls_left:
        budget.cuts.add(Flag.CUT_FIT)
    return calls / 4 <= budget.calls_left


def _mend(
    workers: Workers, budget: Budget, rounds: Rounds, calls: float, rng: np.random.Generator
) -> bool:
    """Give mu any mode that it lacks, and say if there was one."""
    before, n = rounds.fit, draws_to_weigh(budget, calls, len(rounds.fit.components) + 1)
    if not budget.is_late():
        with budget.optional(Flag.CUT_FIT, 0.5):
            rounds.fit = rounds.account.mended(workers, budget, before, rng, n)
    if rounds.fit is not before:
        rounds.usable_from = len(rounds.reports)
    return rounds.fit is not before


def run(workers: Workers, budget: Budget, rounds: Rounds, rng: np.random.Generator) -> None:
    """Run, assess and adapt, until a further round would cost more than it saves."""
    workers, budget = rounds.seen.view(workers, budget)
    calls = float(c.FIRST_ROUND.buys(budget.work() / rounds.share))
    _mend(workers, budget, rounds, calls, rng)
    starts: Array | None = _first_starts(workers, budget, rounds, rng)
    while True:
        began = budget.elapsed
        plan = design(workers, budget, rounds.seen, rounds.fit, rounds.reports, calls, rng, starts)
        rungs = plan.process.ladder.top
        calls = max(calls, plan.fewest_calls)
        report = run_round(workers, budget, plan, min(calls, 0.6 * budget.calls_left), rng)
        rounds.add(budget, report, rng)
        calls, starts = _next_calls(budget, rounds, calls), None
        if goes_on := _goes_on(budget, rounds, calls, began):
            if budget.gradient_is_due(calls * report.work, report.cost) and not rungs:
                budget.compile_gradient()
            n = draws_to_weigh(budget, calls, len(rounds.fit.components))
            # On a bridge, a few sharp components would make the rest of the mass hard to reach.
            may_grow = not (rungs or rounds.seen.crowded)
            rounds.fit = adapt_mu(
                workers, budget, rounds.fit, rng, calls * report.work, n, may_grow
            )
            # It is the work that doubles, and a closer mu may be dearer.
            work = report.work_with(budget, rounds.fit.mixture(budget))
            work *= budget.work(budget.kind) / budget.work(plan.process.kernel.kind)
            calls *= min(2 * report.work / work, 1)
        if not (_mend(workers, budget, rounds, calls, rng) or goes_on):
            break
    best = rounds.best(budget) or report
    if budget.kind == HAMILTONIAN and not (regenerates(budget, best) or budget.is_late(0.7)):
        one_mode = len(rounds.seen.heavy(c.RELEVANT)) < 2
        rounds.floor = floor_round(workers, budget, rounds.fit, report, one_mode, rng)
        rounds.history.append(row_of(rounds.fit, rounds.floor))
