"""Learn a plan for a model, or check that an earlier one suits it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.adapt.budget import Budget, refuse_size
from pymc_restore.arguments.kernels import Steps
from pymc_restore.arguments.settings import DEFAULT_SEED, Settings
from pymc_restore.backends.numba.jit import collector_paused
from pymc_restore.backends.pymc.mapping import ToVariables
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.backends.pymc.traits import model_traits
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import Workers
from pymc_restore.driver.checkpoint import load
from pymc_restore.driver.plan import Plan, Tuned, unwrap
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag, Traits
from pymc_restore.modes.grouping import group_modes, unlisted_modes
from pymc_restore.output.stats import mode_stats
from pymc_restore.planning.reach import check_reach
from pymc_restore.progress import TuningBar
from pymc_restore.tuning.failures import failing_variables
from pymc_restore.tuning.planner import Choices, Learned, complete, learn


def sums_out(model: Any, settings: Settings, earlier: Any) -> bool:
    """Whether to sum out labels: as an `earlier` plan or checkpoint did, and else where we may."""
    if isinstance(earlier, Plan):
        return unwrap(earlier).layout.complete is not None
    if isinstance(earlier, Path) and model.discrete_value_vars:
        return len(load(earlier).fingerprint.signature) < len(model.value_vars)
    return settings.fixes_no_state()


def build_target(model: Any, compile_kwargs: Any, sum_out: bool = False) -> Target:
    """Compile a model, after checking the options for it."""
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r}.")
    refuse_size(sum(math.prod(n or 1 for n in x.type.shape) for x in model.value_vars))
    with collector_paused():
        return Target(model, dict(compile_kwargs or {}), sum_out)


def public_plan(tuned: Tuned, model: Any) -> Plan:
    """Return the view of a plan that users get."""
    return Plan(tuned, ToVariables(model, tuned.layout, [rv.name for rv in model.free_RVs]))


@contextmanager
def _tuning(target: Target, limit: int | None, progressbar: bool) -> Iterator[Budget]:
    """Yield a budget that shows its progress, and keeps to a `limit` on calls."""
    meter, book, start = target.meter, target.book, target.meter.spent
    usual = None if target.native else Budget.of(target).usual_calls
    bar = TuningBar(progressbar, lambda: meter.spent - start - book.unanswered, usual, limit)
    book.after_calls = bar.refresh
    try:
        with meter.at_most(limit):
            yield Budget.of(target, bar.show)
    except OutOfCalls:
        raise RestoreError(
            f"No plan could be made within `tuning_calls={limit}`: too few of the points tried "
            "had positive density. Raise it, or pass points near the mass in `start_points`."
        ) from None
    finally:
        book.after_calls = None
        bar.close()


def learn_target(
    workers: Workers, model: Any, settings: Settings, rng: np.random.Generator, progressbar: bool
) -> Learned:
    """Search the workers' target and fit a mixture to it."""
    with _tuning(workers.target, None, progressbar) as budget:
        return _learn(workers, budget, model, settings, rng)


def _learn(
    workers: Workers,
    budget: Budget,
    model: Any,
    settings: Settings,
    rng: np.random.Generator,
    may_fold: bool = False,
) -> Learned:
    target = workers.target
    refuse_size(target.layout.size)  # shapes that depend on data are known only now
    given = settings.start_states(target, model)
    starts = Starts(model, target.layout, target.initial, rng)
    return learn(workers, budget, starts, rng, given, settings.search_starts, may_fold)


def learned_traits(model: Any, learned: Learned) -> Traits:
    """Collect what advice on a model depends on."""
    names = {value.name: rv.name for value, rv in model.values_to_rvs.items()}
    return model_traits(model)._replace(failing=tuple(names[x] for x in failing_variables(learned)))


def tune_steps(choices: Choices, flat: Array) -> None:
    """Tune and freeze any PyMC steps among the choices. The result depends on `flat` alone."""
    if choices.kernel and isinstance(choices.kernel.python, Steps):
        choices.kernel.python.tune(flat, np.random.default_rng(DEFAULT_SEED))


def _replaced_the_fit(tuned: Tuned, learned: Learned) -> bool:
    """Whether a bridge starts from a broad mu, since the fitted regions did not hold the modes."""
    used, fitted = tuned.pace.process.mixture.packed, learned.mixture.packed
    return not np.array_equal(used.coordinates, fitted.coordinates)


def label_draws(target: Target, learned: Learned, states: Array) -> dict[str, Array]:
    """Return the mode stats of states with axes (chain, draw), for a sampler that has no plan."""
    _, labels = group_modes(Workers(target), Budget.of(target), learned)
    modes = labels.modes(states.reshape(-1, states.shape[-1]))
    return mode_stats(labels, modes.reshape(states.shape[:-1]))


def make_plan(
    workers: Workers, sampled: Target, model: Any, settings: Settings, seed: int, progressbar: bool
) -> Tuned:
    """Learn a plan for `sampled`, which is the workers' target or a block of it."""
    target, rng = workers.target, np.random.default_rng(seed)
    compound = sampled.layout.size < target.layout.size
    if compound and settings.log_c is not None:
        raise ValueError(
            "`log_c` cannot be set for a step that samples only some variables: their conditional "
            "evidence changes at every sweep, and C has to follow it."
        )
    choices = settings.choices(sampled, model)
    start = target.meter.spent
    with _tuning(target, settings.tuning_calls, progressbar) as budget:
        may_fold = budget.may_fold and settings.fixes_no_state() and not compound
        learned = _learn(workers, budget, model, settings, rng, may_fold)
        tune_steps(choices, learned.modes.flat[0])
        tuned = complete(workers, budget, learned, choices, sampled.layout, rng)
        if not compound and _replaced_the_fit(tuned, learned):
            modes, labels = unlisted_modes(learned)
        else:
            modes, labels = group_modes(workers, budget, learned)
        tuned = replace(tuned, modes=modes, labels=labels)
        with budget.optional(Flag.CUT_CHECKS):
            check_reach(sampled, tuned)
    return replace(
        tuned,
        flags=tuned.flags | Flag.BY_HAND * (not choices.automatic) | sum(budget.cuts),
        calls=target.meter.spent - start,
        labels=None if compound else tuned.labels,
        traits=learned_traits(model, learned),
    )


def reuse_plan(plan: Any, target: Target, sampled: Target, settings: Settings) -> Tuned:
    """Check that an earlier plan suits a target."""
    if not isinstance(plan, Plan):
        raise TypeError(f"`plan` must be the `.plan` of a RestoreStep, not {plan!r}.")
    if names := settings.given():
        raise ValueError(f"A `plan` fixes every setting, so {names} cannot be given with it.")
    tuned = unwrap(plan)
    if tuned.layout.signature != sampled.layout.signature or not tuned.fingerprint.matches(target):
        raise ValueError(
            "The `plan` was learned for other variables, another model or other data. Leave it out "
            "to learn a new one."
        )
    return tuned
