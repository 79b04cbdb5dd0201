"""One run under our own driver: prepare, draw, audit and label."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_restore.arguments.settings import run_seed
from pymc_restore.core.interrupts import deferred, heard
from pymc_restore.errors import RestoreError, warn
from pymc_restore.flags import CUTS, Normalisation
from pymc_restore.model.target import Target
from pymc_restore.output.memory import check_ess
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.planning.audits import audit_draws
from pymc_restore.planning.interrupted import output_of_round
from pymc_restore.planning.job import Job, Prepared
from pymc_restore.planning.plans import public_plan
from pymc_restore.planning.resume import new_checkpoint
from pymc_restore.planning.tuning import Interrupted
from pymc_restore.prepare import prepare
from pymc_restore.results.estimates import closing_line
from pymc_restore.results.problems import causes_of
from pymc_restore.results.record import read
from pymc_restore.run.assemble import collect_modes, collect_path, collect_records, take_values
from pymc_restore.run.blocks import Ledger, Shape
from pymc_restore.run.driver import Outcome, Saver, run
from pymc_restore.run.schedule import Scheduler


class Wanted(NamedTuple):
    """What a run is to return. `normalise` may itself sample, so the caller supplies it."""

    draws: int
    var_names: Sequence[str] | None
    idata_kwargs: dict[str, Any]
    normalise: Callable[[Prepared], Normalisation]


def _begin(prepared: Prepared) -> tuple[list[Ledger], Callable[..., None]]:
    """Return the chains so far, and what saves them."""
    job, tuned, saved, log = prepared.job, prepared.tuned, prepared.saved, prepared.target.call_log
    seed = run_seed(None) if job.asked.random_seed is None else job.asked.random_seed
    shape = Shape.of(tuned.pace, seed, bool(job.asked.keep_path))
    ledgers = [Ledger(shape, []) for _ in range(job.asked.chains or 4)]
    if job.path is None:
        return ledgers, lambda now=False: None
    if not saved:
        saved = new_checkpoint(job, tuned, ledgers, prepared.target.identity)
        if tuned.flags & CUTS:  # a higher limit will tune on from these
            log.at_draws |= dict(log.memo.items())
    log.at_draws |= saved.results
    return saved.ledgers, Saver(job.path, replace(saved, results=log.at_draws))


def _refuse_endless(prepared: Prepared) -> None:
    goals = prepared.job.goals
    if any(goals) and not (prepared.tuned.pace.regenerates or min(prepared.job.limits) < np.inf):
        raise RestoreError(
            "This model regenerates too rarely for regenerative errors, so "
            f"`{'target_ess' if goals[0] else 'target_evidence_se'}` might never be reached. "
            "Ask for a number of draws, or set `max_seconds` or `max_calls`."
        )


def _output(
    results: Results,
    prepared: Prepared,
    prior: Normalisation,
    scheduler: Scheduler,
    outcome: Outcome,
) -> Any:
    """Turn the ledgers into ArviZ output. That empties them."""
    ledgers, tuned = scheduler.ledgers, prepared.tuned
    plan, records = public_plan(tuned, results.model), collect_records(ledgers, outcome.draws)
    constants = constant_stats(plan.log_c, tuned.flags, prior, tuned.traits, tuned.calls)
    stats = all_stats(records, constants) | collect_modes(ledgers, records, tuned.labels)
    path = collect_path(ledgers, records, results) if ledgers[0].shape.keep_path else None
    return results.output(
        outcome.values or take_values(ledgers, outcome.draws, results),
        stats,
        path,
        sampling_time=prepared.job.progress.seconds,
        restore_kernel=plan.kernel,
        restore_holding_rate=plan.holding_rate,
        restore_stopped_by=outcome.stopped_by or "",
        restore_sampling_calls=scheduler.calls + results.calls,
        **({} if tuned.calls is None else {"restore_tuning_calls": tuned.calls}),
    )


def _keeping_the_draws(check: Callable[..., None], *arguments: Any) -> None:
    try:
        with heard():
            check(*arguments)
    except KeyboardInterrupt:
        warn("Ctrl-C came after sampling, so the draws were not fully checked. Call `diagnose`.")


def _report(idata: Any, job: Job, results: Results) -> None:
    for cause in (causes := causes_of(record := read(idata))):
        warn(cause.text)
    results.add_log_densities(idata)
    job.progress.result = closing_line(record, len(causes))


def _checked(idata: Any, job: Job, results: Results, outcome: Outcome) -> Any:
    if outcome.stopped_by:
        warn(
            f"Sampling stopped early at {outcome.stopped_by}, with {outcome.draws:,} draws a "
            "chain. They are valid, but fewer than you asked for: raise the limit, or resume from "
            "a checkpoint."
        )
    _keeping_the_draws(_report, idata, job, results)
    return idata


def sample_target(wanted: Wanted, job: Job, target: Target) -> Any:
    """Plan, sample and audit, with the shortcuts that a target takes."""
    first_call = target.meter.spent
    results = Results(job.model, target.layout, wanted.var_names, wanted.idata_kwargs, target)
    with ExitStack() as keeping:
        with ExitStack() as working:
            try:
                prepared = working.enter_context(prepare(job, target))
            except Interrupted as stop:
                return output_of_round(results, target, stop)
            _refuse_endless(prepared)
            job, tuned = prepared.job, prepared.tuned
            tuning_calls = (tuned.calls or 0) * bool(prepared.fit)
            checks, (ledgers, saver) = (
                target.meter.spent - first_call - tuning_calls,
                _begin(prepared),
            )
            prior, se = wanted.normalise(prepared), job.goals.evidence_se
            goals = job.goals._replace(
                evidence_se=se and max(se**2 - prior.se**2, se**2 / 4) ** 0.5
            )
            peak = tuned.modes.flat[0, target.layout.order]
            row_bytes = results.row_bytes(peak, emptied=not any(goals))
            check_ess(job.least_ess, row_bytes)
            left = job.limits.after_tuning(
                job.settings, tuning_calls, tuned.seconds * bool(prepared.fit)
            )
            scheduler = Scheduler(
                prepared.workers,
                tuned.pace,
                ledgers,
                left.calls - checks,
                left.seconds,
                bool(job.path),
                results.seconds_each(peak) if left.seconds < np.inf else 0.0,
            )
            results.calls = checks
            keeping.enter_context(deferred())
            outcome = run(scheduler, wanted.draws, goals, results, row_bytes, saver, job.progress)
            _keeping_the_draws(audit_draws, prepared.audit, ledgers)
            idata = _output(results, prepared, prior, scheduler, outcome)
        return _checked(idata, job, results, outcome)
