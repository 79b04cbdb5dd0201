"""The one way from a model to a plan: read it; reuse, resume or tune; and audit."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import TypeVar

from pymc_restore.adapt.weigh import Fit
from pymc_restore.core.workers import Workers, local_workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import SHORTCUTS
from pymc_restore.model.audit import Audit, FailedAudit
from pymc_restore.model.python.black_box import warn_of_unused_box
from pymc_restore.model.target import Target
from pymc_restore.plan.record import Tuned
from pymc_restore.plan.view import unwrap
from pymc_restore.planning.audits import audit_plan, blaming_shortcuts
from pymc_restore.planning.head_start import start_compiling
from pymc_restore.planning.job import Job, Prepared
from pymc_restore.planning.plans import build_target, reuse_plan, sums_out
from pymc_restore.planning.resume import resume, tuning_on
from pymc_restore.planning.tuning import make_plan
from pymc_restore.run.checkpoint import Checkpoint, load, refusal
from pymc_restore.run.executors import open_workers
from pymc_restore.run.journal import is_journal, journalled

T = TypeVar("T")
_log = logging.getLogger("pymc_restore")


def with_target(job: Job, use: Callable[[Job, Target], T]) -> T:
    """Compile a job's model and `use` it. Start again without any shortcut that fails an audit."""
    warn_of_unused_box(job.model)
    path = job.path
    if path and path.exists() and not is_journal(path):
        job = replace(job, saved=load(path))
    earlier = job.saved.plan if job.saved else job.plan and unwrap(job.plan)
    dropped = earlier.traits.dropped if earlier else ()
    if job.cores > 1:
        start_compiling()
    while True:
        may_sum = job.settings.fixes_no_state() and job.may_reduce and not job.names
        sum_out = sums_out(job.model, earlier) if earlier and not job.names else may_sum
        try:
            return use(job, build_target(job.model, job.compile_kwargs, sum_out, dropped))
        except FailedAudit as failure:
            if failure.shortcut in dropped:
                raise RestoreError(
                    "The log density was not the same when it was computed again at the same "
                    "values. Look for a custom Op that is random, or that keeps state."
                ) from None
            shortcut, dropped = SHORTCUTS[failure.shortcut], (*dropped, failure.shortcut)
        if path and job.saved:
            raise refusal(path, f"was made by {shortcut}, which changed the density")
        if path:  # this call wrote it, with the wrong density
            path.unlink(missing_ok=True)
        _log.warning("Starting again without %s, which changed the density.", shortcut)
        job, earlier = replace(job, plan=None), None


def _earlier(job: Job, whole: Target, target: Target) -> tuple[Tuned | None, Checkpoint | None]:
    """Return any plan and any draws that there already are."""
    tuned = reuse_plan(job.plan, whole, target) if job.plan else None
    if job.saved:
        return resume(job, target, tuned)
    if job.path and job.path.exists() and tuned:
        reason = "was left in the middle of tuning, so it cannot go on with a `plan`"
        raise refusal(job.path, reason)
    return tuned, None


def _tune(workers: Workers, job: Job, sampled: Target) -> tuple[Tuned, Fit]:
    """Learn a plan. A saved run, whose tuning was cut short, stays whole meanwhile."""
    target, path = workers.target, job.path
    job.limits.on_tuning(job.settings).refuse_too_few()
    if job.saved and path:
        path = path.with_name(path.name + ".journal")
        for key, result in job.saved.results.items():
            target.call_log.memo.put(key, result)
    journal = journalled(target.call_log, path, target.identity) if path else nullcontext()
    with blaming_shortcuts(target), journal:
        found = make_plan(workers, sampled, job)
    if job.saved and path:
        path.unlink(missing_ok=True)
    return found


@contextmanager
def prepare(job: Job, whole: Target) -> Iterator[Prepared]:
    """Yield an audited plan for a job's target, with the workers that may go on to sample it."""
    target, fit = whole.block(job.names) if job.names else whole, None
    tuned, saved = _earlier(job, whole, target)
    in_python = bool(tuned.pace.process.kernel.python) if tuned else job.settings.needs_python()
    if tuned and saved and (again := tuning_on(job, tuned, saved)):
        job, tuned, saved = again, None, None
    with (
        open_workers(whole, job.cores, job.executor, in_python)
        if job.may_start_processes
        else local_workers(whole, job.cores)
    ) as workers:
        if not tuned:
            tuned, fit = _tune(workers, job, target)
        if tuned.pace.process.needs_gradient:
            whole.enable_gradient()
        audit_plan(audit := Audit(whole), tuned)
        yield Prepared(job, target, tuned, audit, workers.for_sampling(in_python), saved, fit)
