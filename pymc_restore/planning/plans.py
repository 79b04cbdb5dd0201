"""Build a model's target, and check that an earlier plan suits it."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any

from pymc_restore.arguments.settings import Settings, read_model
from pymc_restore.backends.numba.collector import collector_paused
from pymc_restore.backends.pymc.identity import differences, identify
from pymc_restore.backends.pymc.mapping import ToVariables, output_names
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.support import count_unknowns
from pymc_restore.budget.budget import Budget, refuse_size
from pymc_restore.budget.constants import SMALL
from pymc_restore.core.layout import Layout
from pymc_restore.driver.checkpoint import load
from pymc_restore.driver.plan import Plan, require_plan, unwrap
from pymc_restore.driver.plan_file import read_plan
from pymc_restore.driver.tuned import Tuned
from pymc_restore.errors import WrongPlan
from pymc_restore.flags import Flag
from pymc_restore.progress import compiling


def sums_out(model: Any, settings: Settings, earlier: Any) -> bool:
    """Whether to sum out labels: as an `earlier` plan or checkpoint did, and else where we may."""
    if isinstance(earlier, Plan | Path) and model.discrete_value_vars:
        plan = unwrap(earlier) if isinstance(earlier, Plan) else load(earlier).plan
        return len(plan.fingerprint.signature) < len(model.value_vars)
    return settings.fixes_no_state()


def dropped_by(earlier: Any) -> tuple[str, ...]:
    """Return the shortcuts that an `earlier` plan or checkpoint did without."""
    if isinstance(earlier, Plan):
        return unwrap(earlier).traits.dropped
    return load(earlier).plan.traits.dropped if isinstance(earlier, Path) else ()


def build_target(
    model: Any,
    compile_kwargs: Any,
    sum_out: bool = False,
    progressbar: bool = False,
    dropped: tuple[str, ...] = (),
    cores: int = 1,
) -> Target:
    """Compile a model, after checking the options for it. Tuning will have so many `cores`."""
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r}.")
    refuse_size(count_unknowns(model))
    ahead = SMALL if cores > 1 else inf  # with fewer reals, most runs never need a gradient
    with collector_paused(), compiling(progressbar):
        target = Target(model, dict(compile_kwargs or {}), sum_out, dropped, ahead)
    if not Budget(target).starts_with_gradient:
        target.ahead.end()  # from here on, tuning has a use for its core
    return target


def to_variables(model: Any, layout: Layout) -> ToVariables:
    """Return the map from flat vectors to the variables that users know."""
    names, shown = [rv.name for rv in model.free_RVs], output_names(model)
    if not set(names) <= set(shown):  # variables that PyMC hides are known by their deterministics
        names = shown
    return ToVariables(model, layout, names)


def public_plan(tuned: Tuned, model: Any) -> Plan:
    """Return the view of a plan that users get."""
    return Plan(tuned, to_variables(model, tuned.layout))


def check_plan(plan: Any, settings: Settings) -> None:
    """Raise unless `plan` is None, or is one that comes with no other settings."""
    if plan is not None:
        require_plan("plan", plan)
        if names := settings.given():
            raise ValueError(f"A `plan` fixes every setting, so {names} cannot be given with it.")


def reuse_plan(plan: Plan, model: Any, target: Target, sampled: Target) -> Tuned:
    """Check that an earlier plan suits a target."""
    tuned = unwrap(plan)
    same = tuned.layout.signature == sampled.layout.signature
    if same and (identity := tuned.fingerprint.identity):
        same = not differences(identity, identify(model, target.densities))
    from_file = plan._loaded_peaks is not None  # and so perhaps from other versions of PyMC
    if not (same and tuned.fingerprint.matches(target, other_version=from_file)):
        raise WrongPlan(
            "The `plan` was learned for other variables, another model or other data. Pass it as "
            "`warm_start` if the variables are the same, or leave it out to learn a new one."
        )
    if not (built := replace(tuned, layout=sampled.layout).built(target)):
        raise WrongPlan(
            "The `plan` needs the model to be written as it was, and compiled by numba. Pass it as "
            "`warm_start` instead."
        )
    return built


def load_plan(path: str | PathLike, *, model: Any = None) -> Plan:
    """Read a plan that `Plan.save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : path
        The file.
    model : pm.Model, optional
        The model and data that the plan was learned for, which are then checked. Only
        `Plan.draw_mu` needs it.

    Returns
    -------
    Plan
        To pass as `plan=` for the same model and data, or as `warm_start=` for others.
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`path` must be a file path, not {path!r}.")
    tuned, peaks = read_plan(Path(path).expanduser())
    plan = Plan(tuned, None, peaks)
    if model is None:
        return plan
    model = read_model(model, None)
    whole = build_target(model, None, sums_out(model, Settings(), plan), False, dropped_by(plan))
    names = [v.name for v in tuned.layout.sampled]
    sampled = whole.block(names) if tuned.flags & Flag.COMPOUND else whole
    return replace(public_plan(reuse_plan(plan, model, whole, sampled), model), _loaded_peaks=peaks)
