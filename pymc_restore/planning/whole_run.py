"""One call of `sample` on one target: plan, draw, audit and label."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
from pymc_restore.flags import Normalisation
from pymc_restore.output.memory import check_ess
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.planning.audited import audit_draws, audit_plan, blaming_shortcuts
from pymc_restore.planning.interrupted import output_of_round
from pymc_restore.planning.plans import public_plan, reuse_plan
from pymc_restore.planning.resume import new_checkpoint, resume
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
    max_seconds: float | None
    max_calls: int | None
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
        return None if self.max_seconds or self.max_calls else self.goals[0]


def _earlier(target: Target, request: Request) -> tuple[Tuned | None, Checkpoint | None]:
    """Return any plan and any draws that there already are."""
    path, settings = request.path, request.settings
    tuned = None if request.plan is None else reuse_plan(request.plan, target, target)
    if request.resumed:
        return resume(request.resumed, target, request.model, settings, tuned, request.asked)
    if path and path.exists() and tuned:
        raise refusal(path, "was left in the middle of tuning, so it cannot go on with a `plan`")
    return tuned, None


def _tune(workers: Workers, request: Request) -> Tuned:
    target, model, path = workers.target, request.model, request.path
    journal = journalled(target.book, path, identify(model)) if path else nullcontext()
    how = request.settings, request.tuning_seed, request.progressbar, request.goals.runs
    with blaming_shortcuts(target), journal:
        return make_plan(workers, target, model, *how)


def _begin(
    target: Target, tuned: Tuned, saved: Checkpoint | None, request: Request
) -> tuple[list[Ledger], Callable[..., None]]:
    """Return the chains so far, and what saves them."""
    shape = Shape.of(tuned.pace, request.seed, bool(request.asked["keep_path"]))
    ledgers = [Ledger(shape, []) for _ in range(request.asked["chains"] or 4)]
    if request.path is None:
        return ledgers, lambda now=False: None
    how = request.model, request.settings, request.tuning_seed
    saved = saved or new_checkpoint(tuned, *how, ledgers)
    target.book.at_draws |= saved.results
    return saved.ledgers, Saver(request.path, replace(saved, results=target.book.at_draws))


def _refuse_endless(tuned: Tuned, request: Request) -> None:
    goals = request.goals
    if any(goals) and not (tuned.pace.regenerates or request.max_seconds or request.max_calls):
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
    results = Results(request.model, target.layout, request.var_names, request.idata_kwargs, target)
    tuned, saved = _earlier(target, request)
    in_python = (
        tuned.pace.process.kernel.python is not None if tuned else request.settings.needs_python()
    )
    with open_workers(target, request.cores, request.executor, in_python) as workers:
        try:
            tuned = tuned or _tune(workers, request)
        except Interrupted as stop:
            return output_of_round(results, target, stop)
        if tuned.pace.process.needs_gradient:
            target.enable_gradient()
        audit_plan(audit := Audit(target), tuned)
        _refuse_endless(tuned, request)
        ledgers, saver = _begin(target, tuned, saved, request)
        goals, se = request.goals, request.goals.evidence_se
        prior = normalise(request.model, target, tuned, se)
        goals = goals._replace(evidence_se=se and max(se**2 - prior.se**2, se**2 / 4) ** 0.5)
        peak = tuned.modes.flat[0, target.layout.order]
        row_bytes = results.row_bytes(peak, emptied=not any(request.goals))
        check_ess(request.least_ess, row_bytes)
        scheduler = Scheduler(
            workers.for_sampling(in_python),
            tuned.pace,
            ledgers,
            request.max_seconds,
            request.max_calls,
            bool(request.path),
            results.seconds_each(peak) if request.max_seconds else 0.0,
        )
        with draws_bar(request.progressbar, scheduler.count) as bar:
            show = bar if request.progressbar else None
            outcome = run(scheduler, request.draws, goals, results, row_bytes, saver, show)
            with _keeping_the_draws():
                audit_draws(audit, ledgers)
            last = show and partial(show, outcome.draws, outcome.wanted, calls=scheduler.calls)
            idata = _output(results, tuned, prior, scheduler, outcome, last)
    return _checked(idata, results, outcome)
