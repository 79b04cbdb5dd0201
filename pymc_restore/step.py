"""Restore as a PyMC step method."""

import multiprocessing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_restore.arguments.settings import (
    Settings,
    refuse_positional_model,
    search_seed,
)
from pymc_restore.backends.pymc.audit import Audit
from pymc_restore.backends.pymc.model import Target
from pymc_restore.causes import find_causes
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import default_cores, local_workers, single_threaded_blas
from pymc_restore.diagnostics.monitor import Monitor
from pymc_restore.diagnostics.symptoms import HARMFUL_NAN_SHARE
from pymc_restore.driver.executors import exit_with_parent
from pymc_restore.driver.plan import Plan, Tuned
from pymc_restore.errors import RestoreError, check_flag, warn
from pymc_restore.flags import Flag
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.output.stats import DRAW_NAMES, constant_stats, mode_stats, stored_type
from pymc_restore.planning.audited import audit_plan, blaming_shortcuts, without_failed_shortcuts
from pymc_restore.planning.head_start import start_compiling
from pymc_restore.planning.plans import build_target, dropped_by, public_plan, reuse_plan, sums_out
from pymc_restore.planning.tuning import make_plan
from pymc_restore.process.feed import Feed
from pymc_restore.process.tallies import DRAW

_BATCH_WORK = 2e6
_PYMC_TUNE = 1000  # what PyMC 5 runs by default; it does not tell the step


def _stats_by_mode(labels: Labels | None) -> dict[int, dict[str, int]]:
    if labels is None:
        return {}
    modes = np.arange(UNLISTED, len(labels.copy_of))
    stats = mode_stats(labels, modes)
    return {int(k): {name: int(x[i]) for name, x in stats.items()} for i, k in enumerate(modes)}


@dataclass_state
class RestoreState(StepMethodState):
    """What `sampling_state` saves."""

    tune: bool
    position: list


class RestoreStep(BlockedStep):
    """The Restore sampler, for `pm.sample(step=RestoreStep())`.

    Building the step searches for modes, learns a regeneration distribution mu and chooses the
    rates. Each draw then advances the process by a fixed time, so draws are equally weighted.

    Parameters
    ----------
    vars : list of variables, optional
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
        Number of optimiser runs in the search for modes. By default, more if it finds more.
    start_points : list of dict, optional
        More starts for the search, in the form of `initvals`. `pm.sample`'s own `initvals` have no
        effect on a step that samples every variable, since each chain starts from mu.
    tuning_calls : int, optional
        The most density calls that tuning may make; for a `black_box`, calls of its function. A
        warning says what it had to skip.
    tuning_seconds : float, optional
        Stop adapting after about this long, compilation aside, and sample with the best plan so
        far. The plan then depends on the machine's speed.
    plan : Plan, optional
        The `.plan` of an earlier step for the same model and data. Nothing is then tuned.
    progressbar : bool, default True
        Show progress if tuning takes more than a second.
    compile_kwargs : dict, optional
        Passed to `pytensor.function`. With a mode other than numba's, calls go through Python.
    model : pm.Model, optional
        By default the model of the `with` block.
    rng : int or numpy.random.Generator, optional
        Seeds the tuning. The default is a fixed seed, so `random_seed` alone reproduces a run.
    blocked : bool, default True
        PyMC passes this to every step. False builds one step for each variable.

    Attributes
    ----------
    plan : Plan
        What was learned. It is learned again if `pm.set_data` changes the posterior.
    """

    name = "restore"
    stats_dtypes_shapes: dict[str, tuple] = {"restore_tour": (np.int64, [])}
    _state_class = RestoreState
    _feed: Feed | None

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
        progressbar: bool = True,
        compile_kwargs: dict[str, Any] | None = None,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self._model = model = modelcontext(model)
        self._vars = (
            model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        )
        self._settings = Settings(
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
        self._compile_kwargs, self._seed = compile_kwargs, search_seed(rng)
        self._progressbar = check_flag("progressbar", progressbar)
        self.blocked, self.tune = blocked, True
        if default_cores() > 1:
            start_compiling()
        self._prepare(plan)
        self._restart(np.random.default_rng(self._seed), None, None)
        # Compiled code is loaded once, here, and not in each forked worker.
        self._running_feed()
        self._monitor.load()

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Let `vars=None` mean every variable, which PyMC's constructor does not."""
        refuse_positional_model(args[0] if args else kwargs.get("vars"))
        if args == (None,):
            args = ()
        if kwargs.get("vars", ()) is None:
            del kwargs["vars"]
        return super().__new__(cls, *args, **kwargs)

    def _prepare(self, plan: Plan | None) -> None:
        """Compile the model as it is now, and learn or adopt a plan for it."""
        known = dropped_by(plan)
        # A plan that took a shortcut which now fails has to be learned again.
        self._target, self._tuned = without_failed_shortcuts(
            lambda dropped: self._planned(plan if dropped == known else None, dropped), known
        )
        self._adopt()

    def _planned(self, plan: Plan | None, dropped: tuple[str, ...]) -> tuple[Target, Tuned]:
        model, settings = self._model, self._settings
        names = [x.name for x in self._vars]
        alone = len(set(names)) == len(model.value_vars)
        sum_out = alone and sums_out(model, settings, plan)
        whole = build_target(model, self._compile_kwargs, sum_out, self._progressbar, dropped)
        if plan is None and settings.local is not None and hasattr(self, "_plan"):
            self._refuse_new_shapes(whole.layout.signature)
        target = whole if alone else whole.block(names)
        if plan is None:
            with blaming_shortcuts(whole), local_workers(whole, default_cores()) as workers:
                tuned = make_plan(workers, target, model, settings, self._seed, self._progressbar)
        else:
            tuned = reuse_plan(plan, whole, target, settings)
        if tuned.pace.process.needs_gradient:
            target.enable_gradient()
        audit_plan(Audit(whole), tuned)
        return target, tuned

    def _adopt(self) -> None:
        """Set up the stats and the pace of the plan."""
        tuned, self._feed = self._tuned, None
        self._plan = public_plan(tuned, self._model)
        self._compound = bool(tuned.flags & Flag.COMPOUND)
        self._constants = constant_stats(
            self._plan.log_c, tuned.flags, self._target.unnormalised, tuned.traits, tuned.calls
        )
        self._labelled: tuple[Array | None, Array] = None, np.empty(0)
        self._mode_stats = _stats_by_mode(tuned.labels)
        self._interval = tuned.pace.step_interval()
        self._batch = int(np.clip(_BATCH_WORK / (tuned.pace.work * self._interval), 1, 250))
        self.default_tune_steps = tuned.pace.warmup
        dtypes: dict[str, type] = {name: DRAW[i].type for i, name in enumerate(DRAW_NAMES)}
        dtypes |= {name: stored_type(name, value) for name, value in self._constants.items()}
        dtypes |= dict.fromkeys(self._mode_stats.get(UNLISTED, ()), np.int32)
        dtypes |= {"restore_ess": np.float64, "warning": SamplerWarning}
        self.stats_dtypes = [dtypes]
        self.stats_dtypes_shapes = {name: (dtype, []) for name, dtype in dtypes.items()}
        self.stats_dtypes_shapes["warning"] = (SamplerWarning, None)
        for cause in find_causes(tuned.flags, tuned.traits):
            warn(cause.text)

    def _refuse_new_shapes(self, signature: list) -> None:
        if signature != self._tuned.fingerprint.signature:
            raise RestoreError(
                "New data changed the shape of a variable, and the steps in `local` were built for "
                "the old one. Build them and the RestoreStep again."
            )

    def _refresh(self) -> None:
        if self._target.data.changed():
            self._prepare(None)

    @property
    def plan(self) -> Plan:
        """What was learned about the model, with its data as they are now."""
        self._refresh()
        return self._plan

    @property
    def vars(self) -> list[Any]:
        """The value variables that the step samples."""
        # `pm.sample` reads this before it starts workers, so new data are learned just once.
        self._refresh()
        return self._vars

    def _restart(self, rng: np.random.Generator, tune: int | None, draws: int | None) -> None:
        self.rng, self.tune, self._feed = rng, True, None
        self._draws = draws
        self._monitor = Monitor(self._plan.log_c, self._tuned.flags, draws, self._tuned.traits)
        # Tuning is over before the chain starts, so its calls need only cover the warm-up.
        self._warmup_pace = min(1.0, max(self._tuned.pace.warmup, 5) / (tune or _PYMC_TUNE))

    def setup_chain(self, rng: Any, tune: int | None = None, draws: int | None = None) -> None:
        """Start a new chain. PyMC 6 calls this."""
        self._refresh()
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

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_feed": self.position}

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        self.position = state["_feed"]

    def _mode_of_draw(self, feed: Feed) -> dict[str, int]:
        """Return the latest draw's mode stats. Labelling a batch at once is far quicker."""
        if self._tuned.labels is None:
            return {}
        states, index = feed.batch
        if self._labelled[0] is not states:
            self._labelled = states, self._tuned.labels.modes(states)
        return self._mode_stats[self._labelled[1][index]]

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Advance the process by the time between draws, and return its state and stats."""
        feed = self._running_feed()
        if self._compound:
            values, x, record = feed.next_given(point, self._interval, self.tune)
        elif self.tune:
            values, x, record = feed.next(self._interval * self._warmup_pace, 1)
        else:
            values, x, record = feed.next(self._interval, self._batch)
        problems = [] if self.tune else self._monitor.add(record, x)
        stats: dict[str, Any] = dict(zip(DRAW_NAMES, record), **self._constants)
        stats |= self._mode_of_draw(feed)
        stats["restore_ess"] = np.nan if self._compound else self._monitor.ess
        stats["warning"] = None
        if problems:
            stats["warning"] = SamplerWarning(WarningType.CONVERGENCE, " ".join(problems), "warn")
        return point | values, [stats]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list, dict]:
        columns = [
            TextColumn("{task.fields[tours]:,}", table_column=Column("Tours", ratio=1)),
            TextColumn("{task.fields[regen_ess]:,.0f}", table_column=Column("ESS", ratio=1)),
        ]
        return columns, {"tours": [0] * n_chains, "regen_ess": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            flagged = stats["restore_flags"] & ~(Flag.COMPOUND | Flag.BY_HAND)
            nans = stats["restore_nans"] > HARMFUL_NAN_SHARE * stats["restore_calls"]
            tours, ess = stats["restore_tour"], stats["restore_ess"]
            return {"tours": tours, "regen_ess": ess, "failing": bool(flagged or nans)}

        return (update,)
