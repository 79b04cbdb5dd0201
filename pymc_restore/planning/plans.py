"""Build a model's target, and check that an earlier plan suits it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pymc_restore.adapt.budget import refuse_size
from pymc_restore.arguments.settings import Settings
from pymc_restore.backends.numba.jit import collector_paused
from pymc_restore.backends.pymc.mapping import ToVariables
from pymc_restore.backends.pymc.model import Target
from pymc_restore.driver.checkpoint import load
from pymc_restore.driver.plan import Plan, Tuned, unwrap
from pymc_restore.progress import compiling


def sums_out(model: Any, settings: Settings, earlier: Any) -> bool:
    """Whether to sum out labels: as an `earlier` plan or checkpoint did, and else where we may."""
    if isinstance(earlier, Plan):
        return unwrap(earlier).layout.complete is not None
    if isinstance(earlier, Path) and model.discrete_value_vars:
        return len(load(earlier).fingerprint.signature) < len(model.value_vars)
    return settings.fixes_no_state()


def dropped_by(earlier: Any) -> tuple[str, ...]:
    """Return the shortcuts that an `earlier` plan or checkpoint did without."""
    if isinstance(earlier, Plan):
        return unwrap(earlier).traits.dropped
    return load(earlier).dropped if isinstance(earlier, Path) else ()


def build_target(
    model: Any,
    compile_kwargs: Any,
    sum_out: bool = False,
    progressbar: bool = False,
    dropped: tuple[str, ...] = (),
) -> Target:
    """Compile a model, after checking the options for it."""
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r}.")
    refuse_size(sum(math.prod(n or 1 for n in x.type.shape) for x in model.value_vars))
    with collector_paused(), compiling(progressbar):
        return Target(model, dict(compile_kwargs or {}), sum_out, dropped)


def public_plan(tuned: Tuned, model: Any) -> Plan:
    """Return the view of a plan that users get."""
    return Plan(tuned, ToVariables(model, tuned.layout, [rv.name for rv in model.free_RVs]))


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
