"""Match a checkpoint to the arguments of the call that continues it."""

import numbers
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.arguments.settings import Settings
from pymc_restore.driver.blocks import Ledger
from pymc_restore.driver.checkpoint import Checkpoint, load, refusal
from pymc_restore.local.kernel import CUSTOM, FOREIGN
from pymc_restore.planning.plans import tune_steps
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.target.model import Target
from pymc_restore.tuning.plan import Tuned


def checkpoint_path(checkpoint: Any) -> Path:
    """Check that a checkpoint could be written, before any work is done."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be a file path, not {checkpoint!r}.")
    path = Path(checkpoint).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"`checkpoint` must name a file in a folder that exists and is writable, not {path}."
        )
    return path


def _described(settings: Settings) -> dict[str, Any]:
    values = {name: getattr(settings, name) for name in settings.given()}
    return {k: v if isinstance(v, numbers.Real) else type(v).__name__ for k, v in values.items()}


def new_checkpoint(plan: Tuned, settings: Settings, ledgers: list[Ledger]) -> Checkpoint:
    """Collect what is to be saved. It follows the ledgers as they grow."""
    mu_values = plan.pace.process.mu.logpdf(plan.fingerprint.states)
    parts = plan.pace, plan.flags, plan.modes, plan.fingerprint
    return Checkpoint(*parts, _described(settings), mu_values, ledgers)


def resume(
    path: Path,
    target: Target,
    model: Any,
    settings: Settings,
    plan: Tuned | None,
    run: dict[str, Any],
) -> tuple[Tuned, Checkpoint]:
    """Load a checkpoint and give it back its Python objects.

    `run` has the call's `chains`, `keep_path` and `random_seed`; None accepts what was saved.
    """
    saved = load(path)
    if not saved.fingerprint.matches(target):
        raise refusal(path, "was written for a different model or different data")
    shape = saved.ledgers[0].shape
    before = dict(
        saved.settings, chains=len(saved.ledgers), keep_path=shape.keep_path, random_seed=shape.seed
    )
    for name, value in (_described(settings) | run).items():
        if value is not None and value != before.get(name):
            raise refusal(path, f"was written with a different `{name}`")
    process = saved.pace.process
    python: Any
    given: Any
    if plan is None:
        choices = settings.choices(target, model)
        tune_steps(choices, saved.modes.flat[0])
        python, given = choices.kernel and choices.kernel.python, choices.regeneration
    else:
        python, given = plan.pace.process.kernel.python, plan.pace.process.given
    if process.kernel.kind == FOREIGN or process.kernel.family == CUSTOM:
        if python is None:
            raise refusal(path, "needs the same `local` or `proposal_dist` to be passed again")
        process = replace(process, kernel=replace(process.kernel, python=python))
    if given is not None and not isinstance(given, np.ndarray | Mixture):
        process = replace(process, given=given)
    if not np.allclose(process.mu.logpdf(saved.fingerprint.states), saved.mu_values):
        raise refusal(path, "needs the same `regeneration` to be passed again")
    saved = replace(saved, pace=replace(saved.pace, process=process))
    parts = saved.pace, saved.flags, saved.modes, saved.fingerprint
    return Tuned(*parts, target.layout), saved
