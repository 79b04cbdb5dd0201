"""When to stop adapting, which plan to keep, and how to pace it within the bounds."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.design import bridge_calls, is_in_reach
from pymc_restore.adapt.ladder import reweigh
from pymc_restore.adapt.rounds import Report, Trial
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget, Spending
from pymc_restore.model.code.cost import INTERPRETED_COST
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import smooth_table
from pymc_restore.process.chain import Process
from pymc_restore.process.ladder import Ladder
from pymc_restore.process.pace import USUAL_DRAWS, Pace

_DRAWS_PER_RENEWAL = 2.0  # roughly what `Pace` makes of a renewal time
_MOVE_A_DRAW = 0.6  # a renewal time that gives each draw a move, as NUTS does at any cost


def _calls_of_nuts(report: Report) -> float:
    """Return the calls of a move for each draw, which a run without tours makes at any cost."""
    return USUAL_DRAWS * report.plan.move_calls * (not report.plan.process.ladder.top)


def regenerates(budget: Budget, report: Report) -> bool:
    """Whether a run would have enough tours to be worth their calls."""
    calls = report.calls * report.touring
    free = c.FEWEST_TOURS * calls < _calls_of_nuts(report)
    return free or is_in_reach(budget, report, calls)


def _waste(fit: Fit, report: Report) -> float:
    """Return a risk from 0 to 1 that mu has pockets, which only a long run would show."""
    efficiency = min(np.exp(-fit.divergence), 2 / (report.touring * report.tour_rate))
    return float(1 - min(efficiency / fit.inside, 1)) ** 2


def _sampling_calls(budget: Budget, fit: Fit, report: Report) -> float:
    """Return the calls of a usual run: for independent draws if cheap, and else as needed."""
    if report.touring * report.calls < (2 if budget.target.native else 8):
        return USUAL_DRAWS * _DRAWS_PER_RENEWAL * report.calls * report.touring  # mu is nearly p
    most = budget.usual_bound(c.SAMPLING, report.work)
    ideal = USUAL_DRAWS * _DRAWS_PER_RENEWAL * report.calls * report.mixing
    # Time that was spent on compiling and tuning is wasted if too few draws follow it.
    free = max(c.FREE_SAMPLING.buys(report.work), budget.spent / report.work / 2)
    if not regenerates(budget, report):
        return min(ideal, most)
    ideal = max(ideal, USUAL_DRAWS * report.calls * report.touring)
    risk = _waste(fit, report) * budget.target.native
    ideal = max(ideal * (1 + c.PATIENCE * risk), min(3 * np.sqrt(risk), 1) * free)
    least = min(
        report.needed_calls(c.FEWEST_ESS, c.FEWEST_TOURS), max(1.3 * most, _calls_of_nuts(report))
    )
    return min(ideal, max(least, min(max(free, report.needed_calls()), most)))


def is_worth_adapting(budget: Budget, fit: Fit, reports: list[Report], calls: float) -> bool:
    """Whether a further round of so many `calls` is likely to save more than it costs."""
    last = reports[-1]
    work = calls * last.work + min(
        budget.spent / len(reports), 3 * calls * last.work + c.ROUND_OVERHEAD
    )
    if work > budget.tuning_left(last.work) * last.work:
        return False
    if last.touring == np.inf:
        hopeless = not is_in_reach(budget, last, bridge_calls(budget, fit, last))
        return not (hopeless and fit.stalled and last.mixed)
    # A usual run grows with what tuning has spent. A goal's does not, or tuning would feed itself.
    usual, for_goal = (
        max(_sampling_calls(x, fit, last), last.needed_calls()) - USUAL_DRAWS
        for x in (budget, replace(budget, spending=Spending()))
    )
    saving = max(usual, budget.goal * for_goal) * last.work
    bridged = last.plan.process.ladder.top > 0
    # Until several components have been fitted to tours, nothing has looked between them.
    risk = 1.0 if len(reports) == 1 < len(fit.components) else _waste(fit, last)
    saving += c.RISK_WORK * risk * (budget.target.native and not bridged)
    # A round that is dearer than the one before has met a pocket, which the next fit can cover.
    costs = sorted(x.cost for x in reports[-2:])
    progress = len(costs) == 1 or not costs[1] < costs[0] * np.exp(c.STALLED)
    return work < saving * (0.7 if progress else 0.35) / (1 + bridged)


def best_report(budget: Budget, fit: Fit, reports: list[Report], floor: Report | None) -> Report:
    """Return the cheapest plan among those that hold all the mass, trusting longer rounds more."""
    if not (usable := [x for x in reports[-3:] if regenerates(budget, x)]):
        # The local moves are then all that counts, so a round that made them worse is undone.
        mixed = [x for x in reports if x.mixed and not x.plan.process.ladder.top]
        mixed += [floor] if floor else []
        return min(mixed, key=lambda x: x.calls * x.mixing * x.work, default=reports[-1])

    def error(report: Report) -> float:
        return float(np.sqrt(report.touring / report.time))

    least = max(x.log_z - 3 * error(x) for x in usable)
    whole = [x for x in usable if x.log_z + 3 * error(x) > least]
    works = (x.cost + _sampling_calls(budget, fit, x) * x.work for x in whole)
    return whole[int(np.argmin([work / x.total("calls") ** 0.5 for work, x in zip(works, whole)]))]


def _anchored(budget: Budget, fit: Fit) -> Mixture:
    """Add components that keep to some states' integers, where a constraint rejects most others."""
    layout, pool = budget.target.layout, fit.pool
    heaviest, anchors = fit.components[fit.weights.argmax()], []
    for state in pool.states[pool.resample(np.random.default_rng(0), c.CHAINS)]:
        cells = zip(heaviest.tables, state - layout.lower)
        tables = [
            smooth_table(np.eye(x.size)[int(cell)], np.inf, layout.n_tables) for x, cell in cells
        ]
        anchors.append(replace(heaviest, tables=tables))
    weights = np.append(fit.weights / fit.weights.sum(), np.full(c.CHAINS, 1 / c.CHAINS))
    return Mixture.of([*fit.components, *anchors], weights, layout)


def _local_only(budget: Budget, fit: Fit, report: Report) -> Pace:
    """Return the pace of a process that hardly regenerates, and so is its local kernel."""
    process, moves = report.plan.process, max(report.total("local_moves"), 1)
    local_calls = max(report.total("calls") - report.total("tour"), 1)
    calls = report.plan.move_calls if process.ladder.top else local_calls / moves
    mixing = min(report.mixing * moves / report.time, moves)  # in moves
    # C is so low that some draws of mu live to make a local move, or no chain could begin.
    lasting = np.quantile(np.fmax(fit.log_ratios, fit.log_z - 1e6), 0.9, method="higher")
    rates = process.rates._replace(log_c=float(min(lasting, fit.log_z)), holding_rate=1.0, slow=0.0)
    most = budget.usual_bound(c.SAMPLING, report.work)
    affordable = most / (calls * USUAL_DRAWS * _DRAWS_PER_RENEWAL)
    as_nuts = _MOVE_A_DRAW * (1 - budget.map_cost / budget.target.cost)
    renewal = max(min(mixing, max(affordable, as_nuts)), 0.25)
    process = replace(process, rates=rates, ladder=Ladder())
    if budget.target.layout.n_tables and lasting <= fit.log_z - 1e6:
        process = replace(process, mixture=_anchored(budget, fit))
    return Pace(
        process, renewal, calls, calls * report.work, 1.0, int(100 / min(renewal, 1)), False
    )


def python_work(process: Process) -> float:
    """Return the work per unit of time of local moves that run in Python."""
    return bool(process.kernel.python) * process.rates.holding_rate * INTERPRETED_COST / 3


def pace_of(budget: Budget, fit: Fit, report: Report, automatic: bool = True) -> Pace:
    """Space the draws of a process that was run. The rates stay, unless they are `automatic`."""
    process, usable = report.plan.process, regenerates(budget, report)
    if automatic and not usable:
        return _local_only(budget, fit, report)
    if (ladder := process.ladder).top:
        barrier = reweigh(ladder, report.tallies)[0].barrier
        process = replace(process, ladder=ladder._replace(barrier=barrier))
    renewal = _sampling_calls(budget, fit, report) / (
        report.calls * USUAL_DRAWS * _DRAWS_PER_RENEWAL
    )
    work = report.calls * report.work + python_work(process)
    return Pace(
        process, renewal, report.calls, work, report.tour_rate, 30 if usable else 300, usable
    )


def guessed_pace(budget: Budget, fit: Fit, plan: Trial) -> Pace:
    """Pace a plan by mu's efficiency alone, where no calls were left to run it."""
    time = min(1 / max(fit.efficiency, 1e-9), 50.0)
    work = budget.work(plan.process.kernel.kind, plan.process.cost) * plan.calls
    return Pace(plan.process, time, plan.calls, work + python_work(plan.process), warmup=30)
