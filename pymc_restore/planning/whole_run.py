"""One call of `sample` on one target: plan, draw, audit and label."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.arguments.settings import Settings
from pymc_restore.backends.pymc.audit import Audit
from pymc_restore.backends.pymc.identity import identify
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.interrupts import deferred, heard
from pymc_restore.core.workers import Workers
from pymc_restore.diagnostics.estimates import warn_of_problems
from pymc_restore.diagnostics.record import read
from pymc_restore.diagnostics.tours import mean_errors
from pymc_restore.driver.assemble import collect_modes, collect_path, collect_records, take_values
from pymc_restore.driver.blocks import Ledger, Shape
from pymc_restore.driver.checkpoint import Checkpoint, refusal
from pymc_restore.driver.executors import open_workers
from pymc_restore.driver.goals import Goals
from pymc_restore.driver.journal import journalled
from pymc_restore.driver.plan import Plan
from pymc_restore.driver.run import Outcome, Saver, run
from pymc_restore.driver.schedule import Scheduler
from pymc_restore.driver.tuned import Tuned
from pymc_restore.errors import RestoreError, warn
from pymc_restore.flags import CUTS, Normalisation
from pymc_restore.output.memory import check_ess
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.planning.audited import audit_draws, audit_plan, blaming_shortcuts
from pymc_restore.planning.interrupted import output_of_round
from pymc_restore.planning.limits import Limits
from pymc_restore.planning.plans import public_plan, reuse_plan
from pymc_restore.planning.resume import allows_more_tuning, new_checkpoint, resume
from pymc_restore.planning.tuning import Interrupted, make_plan
from pymc_restore.progress import draws_bar


@dataclass(frozen=True)
class Request:
    """The checked arguments of `sample`. `asked` has those that a checkpoint must agree with."""

    model: Any
    settings: Settings
    draws: int
    var_names: Sequence[str] | None
    idata_kwargs: dict[str, Any]
    goals: Goals
    limits: Limits
    cores: int
    executor: Any
    progressbar: bool
    seed: int
    tuning_seed: int
    asked: dict[str, Any]
    path: Path | None
    plan: Plan | None = None
    resumed: Path | None = None

    @property
    def least_ess(self) -> float | None:
        """The ESS that has to fit in memory. With a limit, a huge one only means "until then"."""
        return None if min(self.limits) < np.inf else self.goals[0]


def _earlier(target: Target, request: Request) -> tuple[Tuned | None, Checkpoint | None]:
    """Return any plan and any draws that there already are."""
    path, settings = request.path, request.settings
    tuned = (
        None if request.plan is None else reuse_plan(request.plan, request.model, target, target)
    )
    if request.resumed:
        return resume(request.resumed, target, request.model, settings, tuned, request.asked)
    if path and path.exists() and tuned:
        raise refusal(path, "was left in the middle of tuning, so it cannot go on with a `plan`")
    return tuned, None


def _tune(workers: Workers, request: Request, saved: Checkpoint | None) -> Tuned:
    """Learn a plan. A `saved` run, whose tuning was cut short, stays whole meanwhile."""
    target, model, path = workers.target, request.model, request.path
    request.limits.on_tuning(request.settings).refuse_too_few()
    if saved and path:
        path = path.with_name(path.name + ".journal")
        for key, result in saved.results.items():
            target.book.memo.put(key, result)
    identity = identify(model, target.densities) if path else {}
    journal = journalled(target.book, path, identity) if path else nullcontext()
    how = request.tuning_seed, request.progressbar, request.goals.runs, request.limits
    with blaming_shortcuts(target), journal:
        tuned = make_plan(workers, target, model, request.settings, *how)
    if saved and path:
        path.unlink(missing_ok=True)
    return tuned


def _begin(
    target: Target, tuned: Tuned, saved: Checkpoint | None, request: Request
) -> tuple[list[Ledger], Callable[..., None]]:
    """Return the chains so far, and what saves them."""
    shape = Shape.of(tuned.pace, request.seed, bool(request.asked["keep_path"]))
    ledgers = [Ledger(shape, []) for _ in range(request.asked["chains"] or 4)]
    if request.path is None:
        return ledgers, lambda now=False: None
    model, settings, book = request.model, request.settings, target.book
    if not saved:
        how = settings, request.tuning_seed, ledgers, request.limits.on_tuning(settings)
        saved = new_checkpoint(tuned, model, identify(model, target.densities), *how)
        if tuned.flags & CUTS:  # a higher limit will tune on from these
            book.at_draws |= dict(book.memo.items())
    book.at_draws |= saved.results
    return saved.ledgers, Saver(request.path, replace(saved, results=book.at_draws))


def _tuning_on(request: Request, tuned: Tuned, saved: Checkpoint) -> Request | None:
    """Return the request for a new run from a `saved` one, if that may now finish its tuning."""
    if request.plan or not (
        settings := allows_more_tuning(saved, request.settings, request.limits)
    ):
        return None
    shape, plan = saved.ledgers[0].shape, public_plan(tuned, request.model)
    asked = request.asked | {"chains": len(saved.ledgers), "keep_path": shape.keep_path}
    settings, seed = (
        replace(settings, warm_start=plan),
        int(saved.digests.get("rng", request.tuning_seed)),
    )
    return replace(request, settings=settings, asked=asked, seed=shape.seed, tuning_seed=seed)


def _refuse_endless(tuned: Tuned, request: Request) -> None:
    goals = request.goals
    if any(goals) and not (tuned.pace.regenerates or min(request.limits) < np.inf):
        raise RestoreError(
            "This model regenerates too rarely for regenerative errors, so "
            f"`{'target_ess' if goals[0] else 'target_evidence_se'}` might never be reached. "
            "Ask for a number of draws, or set `max_seconds` or `max_calls`."
        )


def _least_ess(values: dict[str, Array], tours: Array) -> float:
    sizes = (mean_errors(x, tours)[1] for x in values.values())
    return float(np.fmin.reduce(np.concatenate([[np.nan], *sizes], axis=None)))


def _output(
    results: Results,
    tuned: Tuned,
    prior: Normalisation,
    scheduler: Scheduler,
    outcome: Outcome,
    show: Any,
) -> Any:
    """Turn the ledgers into ArviZ output. That empties them."""
    ledgers = scheduler.ledgers
    plan, records = public_plan(tuned, results.model), collect_records(ledgers, outcome.draws)
    constants = constant_stats(plan.log_c, tuned.flags, prior, tuned.traits, tuned.calls)
    stats = all_stats(records, constants) | collect_modes(ledgers, records, tuned.labels)
    path = collect_path(ledgers, records, results) if ledgers[0].shape.keep_path else None
    values = outcome.values or take_values(ledgers, outcome.draws, results)
    if show:
        show(int(records["tour"][:, -1].sum()), _least_ess(values, records["tour"]))
    return results.output(
        values,
        stats,
        path,
        sampling_time=outcome.seconds,
        restore_kernel=plan.kernel,
        restore_holding_rate=plan.holding_rate,
        restore_stopped_by=outcome.stopped_by or "",
        restore_sampling_calls=scheduler.calls + results.calls,
        **({} if tuned.calls is None else {"restore_tuning_calls": tuned.calls}),
    )


@contextmanager
def _keeping_the_draws() -> Iterator[None]:
    try:
        with heard():
            yield
    except KeyboardInterrupt:
        warn("Ctrl-C came after sampling, so the draws were not fully checked. Call `diagnose`.")


def _checked(idata: Any, results: Results, outcome: Outcome) -> Any:
    if outcome.stopped_by:
        warn(
            f"Sampling stopped early at {outcome.stopped_by}, with {outcome.draws:,} draws a "
            "chain. They are valid, but fewer than you asked for: raise the limit, or resume from "
            "a checkpoint."
        )
    with _keeping_the_draws():
        warn_of_problems(read(idata))
        results.add_log_densities(idata)
    return idata


def sample_target(target: Target, request: Request, normalise: Callable[..., Normalisation]) -> Any:
    """Plan, sample and audit, with the shortcuts that a target takes.

    `normalise` may itself sample, on the prior, so the caller supplies it.
    """
    model, first_call = request.model, target.meter.spent
    results = Results(model, target.layout, request.var_names, request.idata_kwargs, target)
    tuned, saved = _earlier(target, request)
    in_python = (
        tuned.pace.process.kernel.python is not None if tuned else request.settings.needs_python()
    )
    if tuned and saved and (again := _tuning_on(request, tuned, saved)):
        request, tuned = again, None
    with ExitStack() as keeping:
        with open_workers(target, request.cores, request.executor, in_python) as workers:
            checks, calls, seconds = target.meter.spent - first_call, 0, 0.0
            if not tuned:
                try:
                    tuned, saved = _tune(workers, request, saved), None
                except Interrupted as stop:
                    return output_of_round(results, target, stop)
                calls, seconds = tuned.calls or 0, tuned.seconds
            if tuned.pace.process.needs_gradient:
                target.enable_gradient()
            audit_plan(audit := Audit(target), tuned)
            _refuse_endless(tuned, request)
            ledgers, saver = _begin(target, tuned, saved, request)
            goals, se = request.goals, request.goals.evidence_se
            prior = normalise(model, target, tuned, se)
            goals = goals._replace(evidence_se=se and max(se**2 - prior.se**2, se**2 / 4) ** 0.5)
            peak = tuned.modes.flat[0, target.layout.order]
            row_bytes = results.row_bytes(peak, emptied=not any(goals))
            check_ess(request.least_ess, row_bytes)
            left = request.limits.after_tuning(request.settings, calls, seconds)
            scheduler = Scheduler(
                workers.for_sampling(in_python),
                tuned.pace,
                ledgers,
                left.calls - checks,
                left.seconds,
                bool(request.path),
                results.seconds_each(peak) if left.seconds < np.inf else 0.0,
            )
            results.calls = checks
            keeping.enter_context(deferred())
            with draws_bar(request.progressbar, scheduler.count) as bar:
                show = bar if request.progressbar else None
                outcome = run(scheduler, request.draws, goals, results, row_bytes, saver, show)
                with _keeping_the_draws():
                    audit_draws(audit, ledgers)
                last = show and partial(show, outcome.draws, outcome.wanted, calls=scheduler.calls)
                idata = _output(results, tuned, prior, scheduler, outcome, last)
        return _checked(idata, results, outcome)
