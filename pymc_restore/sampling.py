"""Restore under our own driver."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from pymc_restore.arguments.settings import (
    Settings,
    read_cores,
    read_model,
    run_seed,
    search_seed,
)
from pymc_restore.backends.pymc.audit import Audit
from pymc_restore.backends.pymc.identity import identify
from pymc_restore.backends.pymc.model import Target
from pymc_restore.diagnostics.estimates import warn_of_problems
from pymc_restore.diagnostics.record import read
from pymc_restore.driver.assemble import collect_modes, collect_path
from pymc_restore.driver.blocks import Ledger, Shape
from pymc_restore.driver.checkpoint import refusal
from pymc_restore.driver.executors import open_workers
from pymc_restore.driver.goals import Goals
from pymc_restore.driver.journal import is_journal, journalled
from pymc_restore.driver.plan import Plan
from pymc_restore.driver.run import Saver, run
from pymc_restore.driver.schedule import Scheduler
from pymc_restore.errors import RestoreError, check_count, check_flag, check_number, warn
from pymc_restore.flags import SHORTCUTS
from pymc_restore.output.memory import bytes_needed, check_size, too_large, usable_memory
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.planning.audited import (
    audit_draws,
    audit_plan,
    blaming_shortcuts,
    without_failed_shortcuts,
)
from pymc_restore.planning.head_start import start_compiling
from pymc_restore.planning.interrupted import output_of_round
from pymc_restore.planning.plans import build_target, dropped_by, public_plan, reuse_plan, sums_out
from pymc_restore.planning.resume import checkpoint_path, identified, new_checkpoint, resume
from pymc_restore.planning.tuning import Interrupted, make_plan


def _check_ess(target_ess: float | None, row_bytes: int) -> None:
    """Refuse an ESS that would not fit, even if every draw were independent."""
    if target_ess and (needed := bytes_needed(int(target_ess), 1, row_bytes)) > usable_memory():
        remedy = "Lower it, or keep fewer variables with `var_names`"
        raise too_large(f"A `target_ess` of {target_ess:.3g}", needed, remedy)


class _Request(NamedTuple):
    """The checked arguments of `sample`. `asked` has those that a checkpoint must agree with."""

    model: Any
    settings: Settings
    draws: int
    var_names: Sequence[str] | None
    goals: Goals
    least_ess: float | None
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


def _sample(target: Target, request: _Request) -> Any:
    """Plan, sample and audit, with the shortcuts that a target takes."""
    model, settings, draws, var_names, goals, least_ess, max_seconds, max_calls = request[:8]
    cores, executor, progressbar, seed, tuning_seed, asked, path, plan, resumed = request[8:]
    results = Results(model, target.layout, var_names)
    tuned = None if plan is None else reuse_plan(plan, target, target, settings)
    saved = None
    if resumed:
        tuned, saved = resume(resumed, target, model, settings, tuned, asked)
    elif path and path.exists() and tuned:
        raise refusal(path, "was left in the middle of tuning, so it cannot go on with a `plan`")
    needs_python = (
        tuned.pace.process.kernel.python is not None if tuned else settings.needs_python()
    )
    with open_workers(target, cores, executor, needs_python) as workers:
        if tuned is None:
            try:
                journal = journalled(target.book, path, identify(model)) if path else nullcontext()
                with blaming_shortcuts(target), journal:
                    tuned = make_plan(
                        workers, target, model, settings, tuning_seed, progressbar, goals.runs
                    )
            except Interrupted as stop:
                return output_of_round(results, target, stop)
        pace = tuned.pace
        if pace.process.needs_gradient:
            target.enable_gradient()
        audit_plan(audit := Audit(target), tuned)
        if any(goals) and not (pace.regenerates or max_seconds or max_calls):
            raise RestoreError(
                "This model regenerates too rarely for regenerative errors, so "
                f"`{'target_ess' if goals[0] else 'target_evidence_se'}` might never be reached. "
                "Ask for a number of draws, or set `max_seconds` or `max_calls`."
            )
        if saved is None:
            shape = Shape.of(pace, seed, bool(asked["keep_path"]))
            saved = new_checkpoint(
                tuned, settings, [Ledger(shape, []) for _ in range(asked["chains"] or 4)]
            )
            if path:
                saved = identified(saved, target, model, settings, tuning_seed)
        row_bytes = results.row_bytes(tuned.modes.flat[0, target.layout.order])
        _check_ess(least_ess, row_bytes)
        scheduler = Scheduler(
            workers.for_sampling(needs_python),
            pace,
            saved.ledgers,
            max_seconds,
            max_calls,
            bool(path),
        )
        outcome = run(
            scheduler, draws, goals, results.values, row_bytes, Saver(path, saved), progressbar
        )
    audit_draws(audit, saved.ledgers)
    plan = public_plan(tuned, model)
    constants = constant_stats(
        plan.log_c, tuned.flags, target.unnormalised, tuned.traits, tuned.calls
    )
    idata = results.output(
        outcome.values,
        all_stats(outcome.records, constants)
        | collect_modes(saved.ledgers, outcome.records, tuned.labels),
        collect_path(saved.ledgers, outcome.records, results.values)
        if asked["keep_path"]
        else None,
        sampling_time=outcome.seconds,
        restore_kernel=plan.kernel,
        restore_holding_rate=plan.holding_rate,
        restore_stopped_by=outcome.stopped_by or "",
        restore_sampling_calls=scheduler.calls,
        **({} if tuned.calls is None else {"restore_tuning_calls": tuned.calls}),
    )
    if outcome.stopped_by:
        warn(
            f"Sampling stopped early at {outcome.stopped_by}, with {outcome.records.shape[1]:,} "
            "draws a chain. They are valid, but fewer than you asked for: raise the limit, or "
            "resume from a checkpoint."
        )
    warn_of_problems(read(idata))
    return idata


def sample(
    draws: int = 1000,
    *,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    target_ess: float | None = None,
    target_evidence_se: float | None = None,
    max_seconds: float | None = None,
    max_calls: int | None = None,
    keep_path: bool = False,
    checkpoint: str | PathLike | None = None,
    executor: Any = None,
    local: Any = None,
    proposal_dist: Any = None,
    S: Any = None,
    scaling: float | None = None,
    regeneration: Any = None,
    log_c: float | None = None,
    holding_rate: float | None = None,
    exponential_clocks: bool = False,
    search_starts: int | None = None,
    start_points: Sequence[Mapping[str, Any]] | None = None,
    tuning_calls: int | None = None,
    tuning_seconds: float | None = None,
    plan: Plan | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    model: Any = None,
    rng: Any = None,
) -> Any:
    """Sample a model with the process of `RestoreStep`, in bulk and on any workers.

    One seed gives the same draws whatever the workers, and whether or not the run was resumed.
    Ctrl-C returns the draws so far: during tuning, those of its latest round.

    Parameters
    ----------
    draws : int, default 1000
        Draws per chain. With a target, the fewest.
    chains : int, optional
        Four by default, or as many as the checkpoint has.
    cores : int, optional
        Threads for a model that compiles, and processes for one that does not. At most four by
        default.
    random_seed : int or numpy.random.Generator, optional
        Seeds the chains.
    progressbar : bool, default True
        Show progress.
    var_names : list of str, optional
        The free variables and deterministics to return.
    target_ess : float, optional
        Go on until the regenerative ESS of every returned variable is at least this.
    target_evidence_se : float, optional
        Go on until the standard error of the log evidence is at most this. Halving it takes four
        times as long.
    max_seconds, max_calls : optional
        Stop early, with a warning, after this much time or this many density calls. Tuning does
        not count towards them; `tuning_calls` and `tuning_seconds` bound that.
    keep_path : bool, default False
        Also return every jump, in the group `restore_path`.
    checkpoint : path, optional
        Save the run to this file as it goes, from the first call of a likelihood that runs in
        Python. If the file exists, resume or extend its run.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Do the search and the sampling there, in place of `cores`.
    local, proposal_dist, S, scaling, regeneration, log_c, holding_rate : optional
        As for `RestoreStep`.
    exponential_clocks, search_starts, start_points, tuning_calls, tuning_seconds, plan : optional
        As for `RestoreStep`.
    compile_kwargs, model, rng : optional
        As for `RestoreStep`.

    Returns
    -------
    InferenceData or DataTree
        The groups, dims and coords that `pm.sample` returns.
    """
    model = read_model(model, draws)
    draws = check_count("draws", draws)
    chains = None if chains is None else check_count("chains", chains)
    cores = read_cores(cores)
    target_ess = None if target_ess is None else check_number("target_ess", target_ess)
    if target_evidence_se is not None:
        target_evidence_se = check_number("target_evidence_se", target_evidence_se)
    goals = Goals(target_ess, target_evidence_se)
    max_seconds = None if max_seconds is None else check_number("max_seconds", max_seconds)
    max_calls = None if max_calls is None else check_count("max_calls", max_calls)
    keep_path, progressbar = check_flag("keep_path", keep_path), bool(progressbar)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    # With a limit, a huge `target_ess` only means "until then".
    least_ess = None if max_seconds or max_calls else target_ess
    check_size(1 if keep_path else draws, chains or 1)  # a path's size needs the plan
    _check_ess(least_ess, 8)
    path = None if checkpoint is None else checkpoint_path(checkpoint)
    seed, tuning_seed = run_seed(random_seed), search_seed(rng)
    settings = Settings(
        local,
        proposal_dist,
        S,
        scaling,
        regeneration,
        log_c,
        holding_rate,
        exponential_clocks,
        search_starts,
        start_points,
        tuning_calls,
        tuning_seconds,
    )
    if cores > 1:
        start_compiling()
    asked = dict(
        chains=chains,
        keep_path=keep_path or None,
        random_seed=None if random_seed is None else seed,
        rng=None if rng is None else tuning_seed,
    )
    resumed = path if path and path.exists() and not is_journal(path) else None
    known = dropped_by(resumed or plan)

    def attempt(dropped: tuple[str, ...]) -> Any:
        if dropped != known and resumed:
            raise refusal(
                resumed, f"was made by {SHORTCUTS[dropped[-1]]}, which changed the density"
            )
        if dropped != known and path:  # this call wrote it, with the wrong density
            path.unlink(missing_ok=True)
        earlier = plan if dropped == known else None
        sum_out = sums_out(model, settings, resumed or earlier)
        target = build_target(model, compile_kwargs, sum_out, progressbar, dropped)
        return _sample(target, request._replace(plan=earlier, resumed=resumed))

    limits = goals, least_ess, max_seconds, max_calls
    request = _Request(
        model,
        settings,
        draws,
        var_names,
        *limits,
        cores,
        executor,
        progressbar,
        seed,
        tuning_seed,
        asked,
        path,
    )
    return without_failed_shortcuts(attempt, known)
