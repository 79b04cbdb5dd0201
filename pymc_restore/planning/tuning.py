"""Tune a process for a target: explore, run the loop, and put in what the user fixed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_restore.adapt import loop
from pymc_restore.adapt.choices import Choices, block_pace, coverage_flags, with_choices
from pymc_restore.adapt.design import bridge_calls
from pymc_restore.adapt.edges import against_edges
from pymc_restore.adapt.findings import failing_variables, frozen_integers, has_nans, is_unfinished
from pymc_restore.adapt.opening import open_loop
from pymc_restore.adapt.repeatable import refuse_random_function
from pymc_restore.adapt.rounds import Report, Trial, run_round
from pymc_restore.adapt.verdict import guessed_pace, pace_of
from pymc_restore.adapt.weigh import Fit
from pymc_restore.arguments.kernels import Steps
from pymc_restore.arguments.settings import DEFAULT_SEED
from pymc_restore.arguments.warm_start import read_warm_start
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget, refuse_size
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import COORDINATES, Flag, Traits
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.fingerprint import Fingerprint
from pymc_restore.model.latents.reading import candidates
from pymc_restore.model.prior import Starts
from pymc_restore.model.python.functions import at_the_cubes_edge
from pymc_restore.model.python.memory import telling_states
from pymc_restore.model.structure import Structure
from pymc_restore.model.target import Target
from pymc_restore.model.traits import model_traits
from pymc_restore.modes.grouping import Modes, group_modes
from pymc_restore.modes.labels import Labels
from pymc_restore.plan.record import Tuned
from pymc_restore.planning.job import Job
from pymc_restore.planning.lost import place_of
from pymc_restore.planning.plans import to_variables
from pymc_restore.planning.reach import check_reach
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.pace import Pace
from pymc_restore.progress import calls_and_time
from pymc_restore.search.whole import Search

_EDGE_DRAWS = 1000
_OVERRUN = 0.25  # of the calls so far: what is expected once the usual number has passed


@dataclass
class Interrupted(KeyboardInterrupt):
    """Ctrl-C came during tuning, after this round."""

    report: Report
    traits: Traits


@contextmanager
def _open_budget(target: Target, job: Job) -> Iterator[Budget]:
    """Yield a budget that shows its progress, and keeps to the user's limits."""
    limits, meter, start = job.limits.on_tuning(job.settings), target.meter, target.meter.spent
    budget = Budget(target, job.progress, limits.seconds, job.goals.runs)

    def calls_so_far() -> str:
        calls, usual = meter.spent - start, c.USUAL_CALLS * target.layout.size
        to_come = min(max(usual - calls, _OVERRUN * calls), limits.calls - calls)
        return calls_and_time(calls - target.call_log.unanswered, budget.elapsed, to_come)

    job.progress.calls = str if target.native else calls_so_far
    try:
        with meter.at_most(limits.calls):
            yield budget
    except OutOfCalls:
        raise RestoreError(
            f"No plan could be made within {limits.calls:.0f} calls: too few of the points tried "
            "had positive density. Raise `tuning_calls` or `max_calls`, or pass points near the "
            "mass in `start_points`."
        ) from None
    finally:
        job.progress.calls = str
        target.screen.freeze()


def learn(
    workers: Workers, budget: Budget, job: Job, rng: np.random.Generator, may_reduce: bool
) -> loop.Rounds:
    """Explore the workers' target, and run the loop on it."""
    target, model, settings = budget.target, job.model, job.settings
    refuse_size(target.layout.size)  # shapes that depend on data are known only now
    given, named = settings.start_states(target, model)
    earlier = read_warm_start(settings.warm_start, target, model)
    starts, more_runs = Starts(model, target.layout, target.initial, rng), settings.search_starts
    search = Search(
        starts, Structure(target), rng, given, named, given[:0], more_runs or 0, may_reduce
    )
    rounds = open_loop(workers, budget, search, candidates(model, target), earlier)
    try:
        with budget.optional(Flag.CUT_PILOTS, 0.9):
            loop.run(workers, budget, rounds, rng)
    except KeyboardInterrupt:
        if not rounds.reports:
            raise
        raise Interrupted(rounds.reports[-1], model_traits(model, rounds.seen.whitening)) from None
    return rounds


def _learned_flags(budget: Budget, rounds: loop.Rounds, modes: Modes) -> int:
    """Return the flags that hold for any process on the target."""
    seen, fit, nans = rounds.seen, rounds.fit, rounds.seen.nan_share > 0
    with budget.optional(Flag.CUT_CHECKS):
        rows = fit.pool.resample(np.random.default_rng(0), c.CHAINS)
        refuse_random_function(budget.target, fit.pool.states[np.unique(rows)])
        nans = has_nans(budget, seen, fit)
    # Where only a bridge reaches the mass, mu's own draws put the evidence far too low.
    toured = [x.log_z for x in rounds.reports[-1:] if x.touring < np.inf]
    fit = replace(fit, log_z=max([fit.log_z, *toured]))
    unfinished = is_unfinished(budget, seen, fit, modes.mass, modes.hits)
    return int(Flag.NAN_IN_SEARCH * nans | Flag.SEARCH_UNFINISHED * unfinished)


def _learned_traits(
    model: Any, target: Target, budget: Budget, rounds: loop.Rounds, labels: Labels
) -> Traits:
    """Collect what advice on a model depends on. The budget is in the rounds' coordinates."""
    names = {value.name: rv.name for value, rv in model.values_to_rvs.items()}
    seen, pool, rng = rounds.seen, rounds.fit.pool, np.random.default_rng(0)
    rows, indexing = (
        pool.resample(rng, _EDGE_DRAWS // (1 if target.native else 10)),
        tuple[str, ...](),
    )
    states = seen.symmetry.scatter(pool.states[rows], rng)
    states = seen.whitening.to_model(states)[0] if seen.whitening else states
    if target.indices.names:
        with budget.optional(Flag.CUT_CHECKS, 0.5):
            indexing = against_edges(target, states, rng)
    places, moved = target.layout.places.items(), labels.frame.relabellings.moved
    return model_traits(model, seen.whitening)._replace(
        indexing=tuple(names[x] for x in indexing),
        clipped=at_the_cubes_edge(model, target.layout, states),
        failing=tuple(names[x] for x in failing_variables(budget, rounds.fit)),
        dropped=target.dropped,
        exchanged=tuple(names[x] for x, columns in places if np.isin(columns, moved).any()),
        labellings=float(labels.frame.order) * bool(moved.size),
    )


def tune_steps(choices: Choices, flat: Array) -> None:
    """Tune and freeze any PyMC steps among the choices. The result depends on `flat` alone."""
    if choices.kernel and isinstance(choices.kernel.python, Steps):
        choices.kernel.python.tune(flat, np.random.default_rng(DEFAULT_SEED))


def _untried(budget: Budget, rounds: loop.Rounds) -> Trial:
    """Return a plan that takes no calls to make."""
    fit, calls = rounds.fit, budget.calls_per_move(budget.kind)
    process = Process(
        fit.mixture(budget), LocalKernel(budget.kind), Rates(fit.log_z, 1 / calls, False)
    )
    process = replace(process, symmetry=rounds.seen.symmetry, whitening=rounds.seen.whitening)
    return Trial(process, fit.pool.states[: c.CHAINS], 2.0, calls)


def _pace(
    workers: Workers,
    budget: Budget,
    rounds: loop.Rounds,
    choices: Choices,
    rng: np.random.Generator,
) -> tuple[Pace, int]:
    """Return the process to sample with, and the flags that it earns."""
    report = rounds.best(budget)
    plan = report.plan if report else _untried(budget, rounds)
    if choices.kernel or choices.exponential or not choices.automatic:
        calls, report = max(report.total("calls") if report else 0, c.FIRST_ROUND.fewest), None
        plan = with_choices(workers, budget, rounds.fit, plan, choices, rng)
        with budget.optional(Flag.CUT_PILOTS):
            while not report or (
                report.touring == np.inf and calls < budget.bound(c.TUNING, report.work) / 30
            ):
                report, calls = run_round(workers, budget, plan, calls, rng), 4 * calls
                rounds.history.append(loop.row_of(rounds.fit, report))
    if report is None:
        return guessed_pace(budget, rounds.fit, plan), 0
    pace = pace_of(budget, rounds.fit, report, choices.automatic)
    return pace, Flag.WEAK_REGENERATION * (not pace.regenerates)


def _lost_modes(model: Any, target: Target, rounds: loop.Rounds, budget: Budget) -> tuple:
    """Say where any heavy maxima lie that the mu that was learned does not reach."""
    fit, whitening = rounds.fit, rounds.seen.whitening
    best: Any = rounds.best(budget)
    owed = rounds.account.owed(fit, best.plan.process.mu if best else fit.mixture(budget))
    states = [x.state for x in owed if x.likely(fit.log_z) > c.EVEN_SHARE][:3]
    if whitening and states:
        states = list(whitening.to_model(np.array(states))[0])
    return tuple(place_of(to_variables(model, target.layout), target, x) for x in states)


def _fingerprint(
    target: Target, budget: Budget, rounds: loop.Rounds, rng: np.random.Generator
) -> Fingerprint:
    """Record a target's density where a change would show. The budget is the rounds'."""
    seen, fit = rounds.seen, rounds.fit
    probes = [seen.symmetry.scatter(fit.mixture(budget).draw(rng, c.MU_PROBES), rng), seen.origin]
    if target.layout.complete:  # where a sum over labels has no mass, the audit must agree
        probes.append(seen.symmetry.copies_of(fit.draws[~np.isfinite(fit.log_ratios)][:2]))
    states = seen.whitening.to_model(np.vstack(probes))[0] if seen.whitening else np.vstack(probes)
    states = np.vstack([states, telling_states(target)])
    target.screen.freeze()
    known = target.evaluate(states), target.screen.floor, target.identity
    return Fingerprint(target.layout.signature, states, *known)


def make_plan(workers: Workers, sampled: Target, job: Job) -> tuple[Tuned, Fit]:
    """Learn a plan for `sampled`, which is the workers' target or a block of it."""
    target, model, settings = workers.target, job.model, job.settings
    compound, rng = sampled.layout.size < target.layout.size, np.random.default_rng(job.tuning_seed)
    if compound and settings.log_c is not None:
        raise ValueError(
            "`log_c` cannot be set for a step that samples only some variables: their conditional "
            "evidence changes at every sweep, and C has to follow it."
        )
    choices, start, frozen = settings.choices(sampled, model), target.meter.spent, tuple[str, ...]()
    may_reduce = job.may_reduce and settings.fixes_no_state() and not compound
    with _open_budget(target, job) as budget:
        with target.meter.at_most(budget.calls_left - c.CLOSING_CALLS):
            rounds = learn(
                workers, budget, job, rng, may_reduce and COORDINATES not in target.dropped
            )
            (workers, budget), fit = rounds.seen.view(workers, budget), rounds.fit
            modes, labels = group_modes(budget.on(budget.target.reduced(None)), rounds.seen, fit)
            flags = _learned_flags(budget, rounds, modes)
            traits = _learned_traits(model, target, budget, rounds, labels)
            tune_steps(choices, modes.flat[0])
            if compound:
                pace = block_pace(fit, choices, target.layout, sampled.layout, rng)
                flags |= Flag.COMPOUND
            else:
                if not isinstance(mu := choices.regeneration, Array | None):
                    flags |= coverage_flags(mu, fit, labels.modes(fit.pool.states))
                pace, more = _pace(workers, budget, rounds, choices, rng)
                flags |= more
            with budget.optional(Flag.CUT_CHECKS):
                frozen = frozen_integers(workers, fit, pace.process) if may_reduce else ()
        known = modes, _fingerprint(target, budget, rounds, rng), sampled.layout
        tuned = Tuned(pace, flags, *known, None if compound else labels)
        with budget.optional(Flag.CUT_CHECKS):
            check_reach(sampled, tuned)
    needed, lost = 0.0, () if compound else _lost_modes(model, target, rounds, budget)
    if choices.automatic and flags & Flag.WEAK_REGENERATION:
        last = rounds.reports[-1]
        needed = c.FEWEST_TOURS * min(bridge_calls(budget, fit, last), last.calls * last.touring)
    return replace(
        tuned,
        flags=flags | Flag.BY_HAND * (not choices.automatic) | sum(budget.cuts),
        calls=target.meter.spent - start,
        traits=traits._replace(needed_calls=needed, frozen=frozen, lost=lost),
        history=tuple(rounds.history),
        seconds=budget.elapsed,
    ), fit
