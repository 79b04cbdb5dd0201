"""Build a model's target, and check that an earlier plan suits it."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from pymc_restore.arguments.settings import Settings, read_model
from pymc_restore.budget.budget import refuse_size
from pymc_restore.budget.constants import SMALL
from pymc_restore.core.layout import Layout
from pymc_restore.errors import WrongPlan
from pymc_restore.flags import Flag
from pymc_restore.jit.collector import collector_paused
from pymc_restore.model.identity import differences
from pymc_restore.model.mapping import ToVariables, output_names
from pymc_restore.model.support import count_unknowns
from pymc_restore.model.target import Target
from pymc_restore.plan.file import read_plan
from pymc_restore.plan.record import Tuned
from pymc_restore.plan.view import Plan, unwrap


def sums_out(model: Any, earlier: Tuned) -> bool:
    """Whether an earlier plan summed out any of a model's labels."""
    return len(earlier.fingerprint.signature) < len(model.value_vars)


def build_target(
    model: Any,
    compile_kwargs: Any,
    sum_out: bool = False,
    dropped: tuple[str, ...] = (),
) -> Target:
    """Compile a model, after checking the options for it."""
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r}.")
    refuse_size(count_unknowns(model))
    with collector_paused():
        return Target(model, dict(compile_kwargs or {}), sum_out, dropped, SMALL)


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
        if not isinstance(plan, Plan):
            raise TypeError(
                "`plan` must be the `.plan` of a RestoreStep, or come from `load_plan`, not "
                f"{plan!r:.80}. A sampler's output can be the `warm_start`."
            )
        if names := settings.given():
            raise ValueError(f"A `plan` fixes every setting, so {names} cannot be given with it.")


def reuse_plan(plan: Plan, target: Target, sampled: Target) -> Tuned:
    """Check that an earlier plan suits a target."""
    tuned = unwrap(plan)
    same = tuned.layout.signature == sampled.layout.signature
    if same and (identity := tuned.fingerprint.identity):
        same = not differences(identity, target.identity)
    from_file = plan._loaded_peaks is not None  # and so perhaps from other versions of PyMC
    if not (same and tuned.fingerprint.matches(target, other_version=from_file)):
        raise WrongPlan(
            "The `plan` was learned for other variables, another model or other data. Pass it as "
            "`warm_start`, or leave it out to learn a new one."
        )
    if not (built := tuned.built(target)):
        raise WrongPlan(
            "The `plan` needs the model to be written as it was, and compiled by numba. Pass it as "
            "`warm_start` instead."
        )
    return replace(built, layout=sampled.layout)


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
    whole = build_target(model, None, sums_out(model, tuned), tuned.traits.dropped)
    names = [v.name for v in tuned.layout.sampled]
    sampled = whole.block(names) if tuned.flags & Flag.COMPOUND else whole
    return replace(public_plan(reuse_plan(plan, whole, sampled), model), _loaded_peaks=peaks)
