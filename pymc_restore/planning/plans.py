"""Learn a plan for a model, or check that an earlier one suits it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.arguments.kernels import Steps
from pymc_restore.arguments.settings import DEFAULT_SEED, Settings
from pymc_restore.flags import Flag
from pymc_restore.progress import status_line
from pymc_restore.target.mapping import ToVariables
from pymc_restore.target.model import Target
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.plan import Plan, Tuned, unwrap
from pymc_restore.tuning.planner import Choices, Learned, block_pace, choose_pace, learn
from pymc_restore.workers import Workers


def build_target(model: Any, compile_kwargs: Any) -> Target:
    """Compile a model, after checking the options for it."""
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r}.")
    return Target(model, dict(compile_kwargs or {}))


def public_plan(tuned: Tuned, model: Any) -> Plan:
    """Return the view of a plan that users get."""
    return Plan(tuned, ToVariables(model, tuned.layout, [rv.name for rv in model.free_RVs]))


@contextmanager
def _reporting(progressbar: bool) -> Iterator[Callable[[str], None]]:
    with status_line(progressbar) as show:
        yield lambda text: show(f"Restore is tuning: {text}")


def learn_target(
    workers: Workers, model: Any, settings: Settings, rng: np.random.Generator, progressbar: bool
) -> Learned:
    """Search the workers' target and fit a mixture to it."""
    target = workers.target
    given = settings.start_states(target, model)
    with _reporting(progressbar) as report:
        report("looking for modes")
        starts = Starts(model, target.layout, target.initial, rng)
        return learn(workers, starts, rng, given, settings.search_starts, report)


def tune_steps(choices: Choices, flat: Array) -> None:
    """Tune and freeze any PyMC steps among the choices. The result depends on `flat` alone."""
    if choices.kernel and isinstance(choices.kernel.python, Steps):
        choices.kernel.python.tune(flat, np.random.default_rng(DEFAULT_SEED))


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
    learned = learn_target(workers, model, settings, rng, progressbar)
    with _reporting(progressbar) as report:
        report("choosing the local kernel and the rates")
        tune_steps(choices, learned.modes.flat[0])
        if compound:
            pace = block_pace(learned, choices, target.layout, sampled.layout, rng)
            flags = int(learned.flags & ~Flag.UNSETTLED | Flag.COMPOUND)
        else:
            pace, flags = choose_pace(workers, learned, choices, rng)
    return Tuned(pace, flags, learned.modes, learned.fingerprint, sampled.layout)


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
