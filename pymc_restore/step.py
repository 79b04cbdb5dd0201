"""Restore as a PyMC step method."""

import multiprocessing
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pymc.backends import NDArray
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_restore._version import VERSION_NUMBER
from pymc_restore.arguments.settings import (
    Settings,
    read_model,
    read_seed,
    read_vars,
    refuse_positional_model,
    refuse_slashes,
)
from pymc_restore.causes import find_causes
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import default_cores, single_threaded_blas
from pymc_restore.errors import RestoreError, check_flag, warn
from pymc_restore.flags import Flag
from pymc_restore.model.target import Target
from pymc_restore.model.watch import Watch
from pymc_restore.normalise import normalise_plan
from pymc_restore.output.stats import constant_stats
from pymc_restore.output.step_stats import StepStats
from pymc_restore.plan.view import Plan, closing_line_of_plan
from pymc_restore.planning.job import Job, Prepared
from pymc_restore.planning.lost import lost_place
from pymc_restore.planning.plans import check_plan, public_plan
from pymc_restore.prepare import prepare, with_target
from pymc_restore.process.feed import Feed
from pymc_restore.progress import SAMPLING, Progress
from pymc_restore.results.monitor import Monitor, bar_columns, bar_fields
from pymc_restore.run.executors import exit_with_parent

_BATCH_WORK = 2e6
_LONG_WAIT = 10.0  # seconds; after less, PyMC's own compiling is too brief to be worth showing
_PYMC_TUNE = 1000  # what PyMC 5 runs by default; it does not tell the step
_NO_MODEL = (
    "This RestoreStep has met no model. Call `pm.sample` inside the model's `with` block, or build "
    "the step as `RestoreStep(model=model)`."
)
_LACKS = (
    "This chain's initial point leads to a mode at {}, which the plan lacks, and so do the draws. "
    "Give the point to `RestoreStep` in `start_points`."
)


def _model_in_context() -> Any:
    model = Model.get_context(error_if_none=False)
    return None if model is None else model.root  # a nested model has only some of the terms


def _compile_trace(model: Any, progress: Progress) -> None:
    """Fill PyTensor's cache with what `pm.sample` would compile next, and with no display."""
    progress.show(SAMPLING, news="compiling PyMC's output")
    with suppress(Exception):  # `pm.sample` reports it, unless `var_names` leaves the cause out
        NDArray(model=model)


def _refuse_stale_steps(before: Watch, model: Any, target: Target) -> None:
    if target.layout.signature != before.target.layout.signature:
        raise RestoreError(
            "New data changed the shape of a variable, and the steps in `local` were built for the "
            "old one. Build them and the RestoreStep again."
        )
    if model is before.model and before.has_other_terms():
        raise RestoreError(
            "The model has gained a term since the steps in `local` were built, and they do not "
            "see it. Build them and the RestoreStep again, once the model is complete."
        )


@dataclass_state
class RestoreState(StepMethodState):
    """What `sampling_state` saves."""

    tune: bool
    position: list


class RestoreStep(BlockedStep):
    """The Restore sampler, for `pm.sample(step=RestoreStep())`.

    Given a model, the step searches for modes, learns a regeneration distribution mu and chooses
    the rates. Each draw then advances the process by a fixed time, so draws are equally weighted.

    Parameters
    ----------
    vars : list of variables or their names, optional
        What to sample; by default every free variable. Beside other steps the draws are still
        exact, but there is no regenerative ESS or evidence.
    local : step method or list of them, optional
        PyMC steps to use as the local kernel. They are tuned here, and then frozen.
    proposal_dist, S, scaling : optional
        A Metropolis kernel, as in `pm.Metropolis`. `scaling` is tuned unless it is given.
    regeneration : optional
        Mu, if it is not to be learned. ``"prior"`` and earlier ArviZ output are on the model's own
        scale. A PyMC distribution, or an object with `logpdf` and `rvs`, is on the transformed
        scale: it covers `model.value_vars`, flattened and joined.
    log_c : float, optional
        Log of the constant C in the regeneration rate C mu(x) / p(x). By default an estimate of
        the log evidence, which makes the mean tour length one.
    holding_rate : float, optional
        Local moves per unit of time. Zero gives importance sampling.
    exponential_clocks : bool, default False
        Hold each state for a random time, as in the paper, and not for the mean of that time.
    search_starts : int, optional
        Optimiser runs to add to the usual search for modes.
    start_points : list of dict, optional
        More starts for the search, in the form of `initvals`. A variable's `initval` is one too.
        `pm.sample`'s own `initvals` come after tuning, so the run can only say if they lead to
        mass that the plan lacks.
    tuning_calls : int, optional
        The most density calls that tuning may make; for a `black_box`, calls of its function. A
        warning says what it had to skip.
    tuning_seconds : float, optional
        Stop adapting after about this long, compilation aside, and sample with the best plan so
        far. The plan then depends on the machine's speed.
    plan : Plan, optional
        The `.plan` of an earlier step for the same model and data. Nothing is then tuned.
    warm_start : InferenceData, DataTree or Plan, optional
        Any sampler's earlier fit, or an earlier plan. The model may since have other data, other
        priors or more unknowns. It saves fitting, and adds starts to the whole search.
    progressbar : bool, default True
        Show the progress of tuning.
    compile_kwargs : dict, optional
        Passed to `pytensor.function`. With a mode other than numba's, calls go through Python.
    model : pm.Model, optional
        By default the model of the `with` block. With neither, the step binds to the model of the
        block in which it is used, as inside the `fit` of Bambi or pymc-marketing.
    rng : int or numpy.random.Generator, optional
        Seeds the tuning. The default is a fixed seed, so `random_seed` alone reproduces a run.
    blocked : bool, default True
        PyMC passes this to every step. False builds one step for each variable.

    Attributes
    ----------
    plan : Plan
        What was learned. The next run learns it again if `pm.set_data` changes the posterior.
    """

    name = "restore"
    stats_dtypes_shapes: dict[str, tuple] = {"restore_tour": (np.int64, [])}
    _state_class = RestoreState
    _feed: Feed | None
    _watch: Watch | None = None

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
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
        progressbar: bool = True,
        compile_kwargs: dict[str, Any] | None = None,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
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
        cores, shown = default_cores(), check_flag("progressbar", progressbar)
        self._job = Job(None, settings, read_seed(rng), Progress(), cores, compile_kwargs, plan)
        self._wanted, self._shown = vars, shown
        self.blocked, self.tune, self._feed = blocked, True, None
        self._binds_late = model is None and _model_in_context() is None
        if not self._binds_late:
            self._bind(read_model(model, None), plan)

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Leave only `blocked=False` to PyMC's constructor, which insists on a model."""
        refuse_positional_model(first := args[0] if args else kwargs.pop("vars", None))
        if kwargs.get("blocked") is not False:
            return object.__new__(cls)
        if kwargs.get("model") is None and _model_in_context() is None:
            raise TypeError("`blocked=False` needs the model at once. Pass it as `model=`.")
        return super().__new__(cls, *[first] * (first is not None), **kwargs)

    def _prepare(self, job: Job, whole: Target) -> Prepared:
        if (before := self._watch) and job.settings.local:
            _refuse_stale_steps(before, job.model, whole)
        with prepare(job, whole) as prepared:
            return prepared

    def _bind(self, model: Any, plan: Plan | None) -> None:
        """Learn or adopt a plan for a model as it is now, and set up its stats and its pace."""
        refuse_slashes(model)
        values = read_vars(self._wanted, model, self._binds_late)
        names = tuple(x.name for x in values) * (len(set(values)) < len(model.value_vars))
        job = replace(self._job, model=model, plan=plan, names=names, may_start_processes=False)
        with Progress(self._shown) as progress:
            prepared = with_target(replace(job, progress=progress), self._prepare)
            prior, tuned = normalise_plan(prepared), prepared.tuned
            self._watch = Watch(model, prepared.audit.target, tuned.fingerprint)
            self._values, self._target, self._tuned = values, prepared.target, tuned
            self._plan, self._compound = public_plan(tuned, model), bool(names)
            constants = constant_stats(
                self._plan.log_c, tuned.flags, prior, tuned.traits, tuned.calls
            )
            self._set_up(constants | {"restore_version": VERSION_NUMBER})
            if self._shown and self._target.native and progress.seconds > _LONG_WAIT:
                _compile_trace(model, progress)
            progress.result = closing_line_of_plan(self._plan, prior)
        for cause in find_causes(tuned.flags, tuned.traits):
            warn(cause.text)

    def _set_up(self, constants: dict[str, Any]) -> None:
        tuned = self._tuned
        self._stats = StepStats(self._target, tuned.labels, constants, not self._compound)
        self._interval = tuned.pace.step_interval()
        self._batch = int(np.clip(_BATCH_WORK / (tuned.pace.work * self._interval), 1, 250))
        self.default_tune_steps = tuned.pace.warmup
        dtypes = self._stats.dtypes | {"restore_ess": np.float64, "warning": SamplerWarning}
        self.stats_dtypes = [dtypes]
        self.stats_dtypes_shapes = {name: (dtype, []) for name, dtype in dtypes.items()}
        self.stats_dtypes_shapes["warning"] = (SamplerWarning, None)
        self._restart(np.random.default_rng(self._job.tuning_seed), None, None)
        # Compiled code is loaded once, here, and not in each forked worker.
        self._running_feed()
        self._monitor.load()

    def _catch_up(self, thoroughly: bool = False) -> None:
        """Bind to the model as it stands now, if that is not the one that the plan is for."""
        watch, model = self._watch, _model_in_context()
        if watch is None and model is None:
            raise RestoreError(_NO_MODEL)
        if watch is None or (thoroughly and self._binds_late and model not in (None, watch.model)):
            self._bind(model, self._job.plan)
        elif watch.was_edited() or (thoroughly and watch.has_other_code()):
            self._bind(watch.model, None)

    @property
    def plan(self) -> Plan:
        """What was last learned. After `pm.set_data`, only the next run learns it again."""
        if self._watch is None:
            self._catch_up()
        return self._plan

    @property
    def vars(self) -> list[Any]:
        """The value variables that the step samples."""
        # It is all that PyMC asks of a step before it starts workers, which must not each tune.
        self._catch_up(thoroughly=True)
        return self._values

    def __repr__(self) -> str:
        return f"RestoreStep({self._plan._in_words() if self._watch else 'waiting for a model'})"

    def _restart(self, rng: np.random.Generator, tune: int | None, draws: int | None) -> None:
        self.rng, self.tune, self._feed = rng, True, None
        self._draws, self._stats.divergences = draws, 0
        self._lacks: str | None = None  # where the first point shows mass that the plan lacks
        self._has_said = False
        self._monitor = Monitor(self._plan.log_c, self._tuned.flags, draws, self._tuned.traits)
        # Tuning is over before the chain starts, so its calls need only cover the warm-up.
        self._warmup_pace = min(1.0, max(self._tuned.pace.warmup, 5) / (tune or _PYMC_TUNE))

    def setup_chain(self, rng: Any, tune: int | None = None, draws: int | None = None) -> None:
        """Start a new chain. PyMC 6 calls this."""
        self._catch_up()
        # The other chains are using the other cores. A limit takes long to set after a fork.
        if self._target.keeps_blas_busy and multiprocessing.parent_process() is not None:
            single_threaded_blas()
        if multiprocessing.current_process().name.startswith("worker_chain_"):  # PyMC's own
            exit_with_parent()
        self._restart(np.random.default_rng(rng), tune, draws)

    def set_rng(self, rng: Any) -> None:
        """Start a new chain. PyMC 5 calls this."""
        self.setup_chain(rng)

    def _running_feed(self) -> Feed:
        if self._feed is None:
            pace = self._tuned.pace
            self._feed = Feed(self._target, pace.process, self.rng, pace.patience())
        return self._feed

    @property
    def position(self) -> list:
        """The chain's state apart from its generator, for `sampling_state`."""
        return self._feed.save() if self._feed else []

    @position.setter
    def position(self, position: list) -> None:
        self._feed = None
        self._monitor = Monitor(
            self._plan.log_c, self._tuned.flags, self._draws, self._tuned.traits
        )
        if position:
            self._running_feed().load(position)

    def __reduce__(self) -> tuple:
        state = self.__dict__ | {"_feed": self.position}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state, _feed=None)
        if self._watch:
            self.position = state["_feed"]

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Advance the process by the time between draws, and return its state and stats."""
        feed = self._running_feed()
        if self._lacks is None:
            self._lacks = "" if self._compound else lost_place(self._plan, self._target, point)
        if self._compound:
            values, x, record = feed.next_given(point, self._interval, self.tune)
        elif self.tune:
            values, x, record = feed.next(self._interval * self._warmup_pace, 1)
        else:
            values, x, record = feed.next(self._interval, self._batch)
        problems = [] if self.tune else self._monitor.add(record, x)
        stats: dict[str, Any] = self._stats.of(record, *feed.batch)
        stats["restore_ess"] = np.nan if self._compound else self._monitor.ess
        stats["warning"] = None
        if self._lacks:
            stats["restore_flags"] |= Flag.MU_MISSES_MODE.value
            if not (self.tune or self._has_said):
                self._has_said, problems = True, [*problems, _LACKS.format(self._lacks)]
        if problems:
            stats["warning"] = SamplerWarning(WarningType.CONVERGENCE, " ".join(problems), "warn")
        return point | values, [stats]

    _progressbar_config = staticmethod(bar_columns)
    _make_progressbar_update_functions = staticmethod(lambda: (bar_fields,))
