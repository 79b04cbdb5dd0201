"""Restore under our own driver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from os import PathLike
from typing import Any, ParamSpec

from pymc_restore.arguments.settings import Settings, read_cores, read_model, read_seed
from pymc_restore.core.files import writable_path
from pymc_restore.errors import check_count, check_flag, check_number
from pymc_restore.normalise import normalise_plan
from pymc_restore.output.memory import check_ess, check_size
from pymc_restore.output.results import read_idata_kwargs
from pymc_restore.plan.view import Plan
from pymc_restore.planning.job import Chains, Job
from pymc_restore.planning.limits import Limits
from pymc_restore.planning.no_unknowns import output_without_unknowns
from pymc_restore.planning.plans import check_plan
from pymc_restore.prepare import with_target
from pymc_restore.progress import Progress
from pymc_restore.run.goals import Goals
from pymc_restore.whole_run import Wanted, sample_target

P = ParamSpec("P")
_INSTEAD = {
    "tune": "tuning decides its own length. Bound it with `tuning_calls` or `tuning_seconds`",
    "initvals": "chains start from the regeneration distribution. To point the search for modes "
    "somewhere, pass `start_points`",
    "target_accept": "the step size is tuned, and shortened after divergences. For more precision, "
    "pass `target_ess`",
}


def _answering_pymcs_arguments(function: Callable[P, Any]) -> Callable[P, Any]:
    @wraps(function)
    def answering(*args: P.args, **kwargs: P.kwargs) -> Any:
        for name in filter(_INSTEAD.__contains__, kwargs):
            raise TypeError(f"`sample` takes no `{name}`: {_INSTEAD[name]}.")
        return function(*args, **kwargs)

    return answering


@_answering_pymcs_arguments
def sample(
    draws: int = 1000,
    *,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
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
    warm_start: Any = None,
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
    idata_kwargs : dict, optional
        ``{"log_likelihood": True}`` adds the group that LOO needs. It also takes "log_prior",
        "coords" and "dims".
    target_ess : float, optional
        Go on until the regenerative ESS of every returned variable is at least this.
    target_evidence_se : float, optional
        Go on until the standard error of the log evidence is at most this. Halving it takes four
        times as long.
    max_seconds, max_calls : optional
        Stop early, with a warning, after this much time or this many density calls. They cover
        tuning too, unless `tuning_seconds` or `tuning_calls` does. Compiling is not counted.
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
    warm_start, compile_kwargs, model, rng : optional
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
    check_size(1 if keep_path else draws, chains or 1)  # a path's size needs the plan
    path = None if checkpoint is None else writable_path("checkpoint", checkpoint)
    asked, rng = Chains(chains, keep_path or None, read_seed(random_seed)), read_seed(rng)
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
        warm_start,
    )
    check_plan(plan, settings)
    if not model.free_RVs and (model.observed_RVs or model.potentials):
        return output_without_unknowns(model, chains or 4, draws)
    wanted = Wanted(draws, var_names, read_idata_kwargs(idata_kwargs), normalise_plan)
    job = Job(model, settings, rng, Progress(progressbar), cores, compile_kwargs, plan)
    limits = Limits.of(max_calls, max_seconds)
    job = replace(job, executor=executor, goals=goals, limits=limits, asked=asked, path=path)
    check_ess(job.least_ess)
    with job.progress:
        return with_target(job, partial(sample_target, wanted))
