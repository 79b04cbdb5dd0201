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
from pymc_restore.adapt.rounds import Plan, Report, run_round
from pymc_restore.adapt.verdict import guessed_pace, pace_of
from pymc_restore.arguments.kernels import Steps
from pymc_restore.arguments.settings import DEFAULT_SEED, Settings
from pymc_restore.backends.numba.jit import is_on_disk
from pymc_restore.backends.pymc.fingerprint import Fingerprint
from pymc_restore.backends.pymc.identity import identify
from pymc_restore.backends.pymc.in_python import telling_states
from pymc_restore.backends.pymc.latents import candidates
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.backends.pymc.structure import Structure
from pymc_restore.backends.pymc.traits import model_traits
from pymc_restore.backends.python.functions import at_the_cubes_edge
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget, refuse_size
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import Workers
from pymc_restore.driver.tuned import Tuned
from pymc_restore.errors import RestoreError
from pymc_restore.flags import COORDINATES, Flag, Traits
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.modes.grouping import Modes, group_modes
from pymc_restore.planning.limits import Limits
from pymc_restore.planning.lost import place_of
from pymc_restore.planning.plans import to_variables
from pymc_restore.planning.reach import check_reach
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates, advance
from pymc_restore.process.pace import Pace
from pymc_restore.progress import TuningBar
from pymc_restore.search.whole import Search

_UNLIMITED, _EDGE_DRAWS = Limits(), 1000


@dataclass
class Interrupted(KeyboardInterrupt):
    """Ctrl-C came during tuning, after this round."""

    report: Report
    traits: Traits


@contextmanager
def open_budget(
    target: Target, limits: Limits, progressbar: bool, goal: float = 0.0
) -> Iterator[Budget]:
    """Yield a budget that shows its progress, and keeps to the user's limits."""
    meter, book, start, limit = (
        target.meter,
        target.book,
        target.meter.spent,
        int(limits.calls) if limits.calls < np.inf else None,
    )
    usual = None if target.native else c.USUAL_CALLS * target.layout.size
    bar = TuningBar(
        progressbar,
        lambda: meter.spent - start - book.unanswered,
        usual,
        limit,
        is_on_disk(advance) is False,
    )
    book.after_calls = bar.refresh
    try:
        with meter.at_most(limit):
            yield Budget(target, bar.show, limits.seconds, goal)
    except OutOfCalls:
        raise RestoreError(
            f"No plan could be made within {limit} calls: too few of the points tried "
            "had positive density. Raise `tuning_calls` or `max_calls`, or "
            "pass points near the mass in `start_points`."
        ) from None
    finally:
        book.after_calls = None
        target.screen.freeze()
        bar.close()


def learn(
    workers: Workers,
    budget: Budget,
    model: Any,
    settings: Settings,
    rng: np.random.Generator,
    may_reduce: bool,
) -> loop.Rounds:
    """Explore the workers' target, and run the loop on it."""
    target = budget.target
    refuse_size(target.layout.size)  # shapes that depend on data are known only now
    (given, named), earlier = settings.start_states(target, model), settings.earlier(target.layout)
    starts, more_runs = Starts(model, target.layout, target.initial, rng), settings.search_starts
    search = Search(
        starts, Structure(target), rng, given, named, given[:0], more_runs or 0, may_reduce
    )
    rounds = open_loop(workers, budget, search, candidates(model, target.layout), earlier)
    with target.reduced(rounds.seen.symmetry), target.whitened(rounds.seen.whitening):
        try:
            with budget.optional(Flag.CUT_PILOTS, 0.9):
                loop.run(workers, budget, rounds, rng)
        except KeyboardInterrupt:
            if not rounds.reports:
                raise
            raise Interrupted(
                rounds.reports[-1], model_traits(model, rounds.seen.whitening)
            ) from None
    return rounds


def learned_flags(budget: Budget, rounds: loop.Rounds, modes: Modes) -> int:
    """Return the flags that hold for any process on the target."""
    nans = rounds.seen.nan_share > 0
    with budget.optional(Flag.CUT_CHECKS), budget.target.reduced(rounds.seen.symmetry):
        pool = rounds.fit.pool
        rows = pool.resample(np.random.default_rng(0), c.CHAINS)
        refuse_random_function(budget.target, pool.states[np.unique(rows)])
        nans = has_nans(budget, rounds.seen, rounds.fit)
    return int(
        Flag.NAN_IN_SEARCH * nans
        | Flag.SEARCH_UNFINISHED
        * is_unfinished(budget, rounds.seen, rounds.fit, modes.mass, modes.hits)
    )


def learned_traits(model: Any, budget: Budget, rounds: loop.Rounds) -> Traits:
    """Collect what advice on a model depends on."""
    names = {value.name: rv.name for value, rv in model.values_to_rvs.items()}
    seen, pool, rng = rounds.seen, rounds.fit.pool, np.random.default_rng(0)
    target, indexing = budget.target, tuple[str, ...]()
    states = seen.symmetry.scatter(
        pool.states[pool.resample(rng, _EDGE_DRAWS if target.native else _EDGE_DRAWS // 10)], rng
    )
    if target.indices.names:
        with budget.optional(Flag.CUT_CHECKS, 0.5):
            own = seen.whitening.to_model(states)[0] if seen.whitening else states
            with target.whitened(None):
                indexing = against_edges(target, own, rng)
    with target.reduced(seen.symmetry):
        failing = failing_variables(budget, rounds.fit)
    return model_traits(model, seen.whitening)._replace(
        indexing=tuple(names[x] for x in indexing),
        clipped=at_the_cubes_edge(model, target.layout, states),
        failing=tuple(names[x] for x in failing),
        dropped=budget.target.dropped,
    )


def tune_steps(choices: Choices, flat: Array) -> None:
    """Tune and freeze any PyMC steps among the choices. The result depends on `flat` alone."""
    if choices.kernel and isinstance(choices.kernel.python, Steps):
        choices.kernel.python.tune(flat, np.random.default_rng(DEFAULT_SEED))


def _untried(budget: Budget, rounds: loop.Rounds) -> Plan:
    """Return a plan that takes no calls to make."""
    fit, calls = rounds.fit, budget.calls_per_move(budget.kind)
    process = Process(
        fit.mixture(budget), LocalKernel(budget.kind), Rates(fit.log_z, 1 / calls, False)
    )
    process = replace(process, symmetry=rounds.seen.symmetry, whitening=rounds.seen.whitening)
    return Plan(process, fit.pool.states[: c.CHAINS], 2.0, calls)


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


def _lost_modes(model: Any, target: Target, rounds: loop.Rounds, process: Process) -> tuple:
    """Say where any heavy maxima lie that a process was not made to reach."""
    fit, whitening = rounds.fit, rounds.seen.whitening
    owed = rounds.account.owed(fit, process.mixture)
    states = [x.state for x in owed if x.likely(fit.log_z) > c.EVEN_SHARE][:3]
    if whitening and states:
        states = list(whitening.to_model(np.array(states))[0])
    return tuple(place_of(to_variables(model, target.layout), target, x) for x in states)


def make_plan(
    workers: Workers,
    sampled: Target,
    model: Any,
    settings: Settings,
    seed: int,
    progressbar: bool,
    goal: float = 0.0,
    limits: Limits = _UNLIMITED,
) -> Tuned:
    """Learn a plan for `sampled`, which is the workers' target or a block of it.

    `goal` is how many usual runs the user's targets ask for, and `limits` are on the whole call.
    """
    target, rng = workers.target, np.random.default_rng(seed)
    compound = sampled.layout.size < target.layout.size
    if compound and settings.log_c is not None:
        raise ValueError(
            "`log_c` cannot be set for a step that samples only some variables: their conditional "
            "evidence changes at every sweep, and C has to follow it."
        )
    frozen: tuple[str, ...] = ()
    choices, start = settings.choices(sampled, model), target.meter.spent
    with open_budget(target, limits.on_tuning(settings), progressbar, goal) as budget:
        with target.meter.at_most(budget.calls_left - c.CLOSING_CALLS):
            own = settings.fixes_no_state() and not compound and COORDINATES not in target.dropped
            rounds = learn(workers, budget, model, settings, rng, own)
            seen, fit = rounds.seen, rounds.fit
            with target.whitened(seen.whitening):
                modes, labels = group_modes(budget, seen, fit)
                flags = learned_flags(budget, rounds, modes)
            traits = learned_traits(model, budget, rounds)
            tune_steps(choices, modes.flat[0])
            if choices.regeneration is not None and not (
                compound or isinstance(choices.regeneration, Array)
            ):
                flags |= coverage_flags(choices.regeneration, fit, labels.modes(fit.pool.states))
            if compound:
                pace, more = (
                    block_pace(fit, choices, target.layout, sampled.layout, rng),
                    int(Flag.COMPOUND),
                )
            else:
                with target.reduced(seen.symmetry), target.whitened(seen.whitening):
                    pace, more = _pace(workers, budget, rounds, choices, rng)
            with (
                budget.optional(Flag.CUT_CHECKS),
                target.reduced(seen.symmetry),
                target.whitened(seen.whitening),
            ):
                frozen = frozen_integers(workers, fit, pace.process) if own else ()
        probes = np.vstack(
            [seen.symmetry.scatter(fit.mixture(budget).draw(rng, c.MU_PROBES), rng), seen.origin]
        )
        if target.layout.complete:  # where a sum over labels has no mass, the audit must agree
            failed = fit.draws[~np.isfinite(fit.log_ratios)][:2]
            probes = np.vstack([probes, seen.symmetry.unfold(failed)])
        probes = seen.whitening.to_model(probes)[0] if seen.whitening else probes
        probes = np.vstack([probes, telling_states(target)])
        target.screen.freeze()
        known = target.evaluate(probes), target.screen.floor, identify(model, target.densities)
        fingerprint = Fingerprint(target.layout.signature, probes, *known)
        tuned = Tuned(
            pace, flags | more, modes, fingerprint, sampled.layout, None if compound else labels
        )
        with budget.optional(Flag.CUT_CHECKS):
            check_reach(sampled, tuned)
    needed, lost = 0.0, () if compound else _lost_modes(model, target, rounds, pace.process)
    if choices.automatic and more & Flag.WEAK_REGENERATION:
        last = rounds.reports[-1]
        needed = c.FEWEST_TOURS * min(bridge_calls(budget, fit, last), last.calls * last.touring)
    return replace(
        tuned,
        flags=tuned.flags | Flag.BY_HAND * (not choices.automatic) | sum(budget.cuts),
        calls=target.meter.spent - start,
        traits=traits._replace(needed_calls=needed, frozen=frozen, lost=lost),
        history=tuple(rounds.history),
        seconds=budget.elapsed,
    )
