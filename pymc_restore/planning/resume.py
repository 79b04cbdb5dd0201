"""Match a checkpoint to the arguments of the call that continues it."""

import numbers
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.arguments.digests import setting_digests
from pymc_restore.arguments.settings import Settings
from pymc_restore.core.arrays import Array
from pymc_restore.flags import CUTS
from pymc_restore.kernels.kernel import CUSTOM, FOREIGN
from pymc_restore.model.identity import differences
from pymc_restore.model.target import Target
from pymc_restore.model.traits import model_traits
from pymc_restore.mu.mixture import Mixture
from pymc_restore.plan.record import Tuned
from pymc_restore.planning.job import Chains, Job
from pymc_restore.planning.limits import Limits
from pymc_restore.planning.plans import public_plan
from pymc_restore.planning.tuning import tune_steps
from pymc_restore.process.chain import Process
from pymc_restore.run.blocks import Ledger
from pymc_restore.run.checkpoint import Checkpoint, refusal

_MOST_PROBES = 4000
_BLACK_BOX_PROBES = 32
_LIMITS = "tuning_calls", "tuning_seconds"
_ARVIZ_TYPES = {"InferenceData", "DataTree"}


def _described(settings: Settings) -> dict[str, Any]:
    values = {name: getattr(settings, name) for name in settings.given()}
    return {k: v if isinstance(v, numbers.Real) else type(v).__name__ for k, v in values.items()}


def new_checkpoint(job: Job, tuned: Tuned, ledgers: list[Ledger], identity: Any) -> Checkpoint:
    """Collect what is to be saved, and compared with a later call. It follows the ledgers."""
    mu_values, settings = tuned.pace.process.mu.logpdf(tuned.fingerprint.states), job.settings
    digests = setting_digests(settings, tuned.layout, job.model) | {"rng": str(job.tuning_seed)}
    described = _described(settings) | {"limits": list(map(float, job.limits.on_tuning(settings)))}
    return Checkpoint(tuned, described, mu_values, ledgers, identity, digests)


def tuning_on(job: Job, tuned: Tuned, saved: Checkpoint) -> Job | None:
    """Return a job that tunes on, if a limit cut the saved plan short and is now higher.

    A limit on tuning that is left out takes its saved value.
    """
    kept: Any = {name: getattr(job.settings, name) or saved.settings.get(name) for name in _LIMITS}
    before = saved.settings.get("limits") or Limits.of(*map(saved.settings.get, _LIMITS))
    now = job.limits.on_tuning(settings := replace(job.settings, **kept))
    higher = np.greater(now, before).any() and np.greater_equal(now, before).all()
    if job.plan or not (tuned.flags & CUTS and higher):
        return None
    settings = replace(settings, warm_start=public_plan(tuned, job.model))
    rng = int(saved.digests.get("rng", job.tuning_seed))
    return replace(job, settings=settings, asked=_chains_of(saved), rng=rng)


def _chains_of(saved: Checkpoint) -> Chains:
    shape = saved.ledgers[0].shape
    return Chains(len(saved.ledgers), shape.keep_path, shape.seed)


def _agrees_at_draws(saved: Checkpoint, target: Target) -> bool:
    """Compare the density with the stored one at the draws, which is all that sees a black box."""
    pieces = [piece for ledger in saved.ledgers for x in ledger.blocks for piece in x.pieces]
    total = sum(len(piece.draws) for piece in pieces)
    if not total:
        return True
    most = 10 * target.calls_per_slice if target.native else _BLACK_BOX_PROBES
    step = -(-total // min(most, _MOST_PROBES))
    offsets = np.cumsum([0, *(len(piece.draws) for piece in pieces)])
    states = np.concatenate([x.states[-start % step :: step] for x, start in zip(pieces, offsets)])
    logp = np.concatenate([piece.draws["logp"] for piece in pieces])[::step]
    # Earlier goes at this run may have had other versions.
    at_draws = saved.plan.fingerprint._replace(states=states, logp=logp)
    return at_draws.matches(target, other_version=True)


def _check_model(path: Path, saved: Checkpoint, target: Target, identity: dict[str, Any]) -> None:
    reason = "was written for a different model or different data"
    if saved.identity and (names := differences(saved.identity, identity)):
        raise refusal(path, f"{reason} (see {', '.join(names[:5])})")
    same = saved.identity is not None and saved.identity["libraries"] == identity["libraries"]
    same &= saved.plan.fingerprint.identity is not None  # before 0.5.0, other code gave the values
    if not (saved.plan.fingerprint.matches(target, not same) and _agrees_at_draws(saved, target)):
        raise refusal(path, f"is stale: it {reason}, or the likelihood has changed since")
    for key, result in target.call_log.memo.items():  # the calls that were just made again
        old = saved.results.get(key, result)
        if old.shape != result.shape or not np.allclose(old[1:], result[1:], 1e-9, 0, True):
            raise refusal(path, "is stale: the likelihood's derived values have changed since")


def _check_arguments(
    path: Path, saved: Checkpoint, asked: dict[str, Any], digests: dict[str, str]
) -> None:
    """Compare digests where both runs have them, and otherwise numbers and the names of types."""
    before = saved.settings | _chains_of(saved)._asdict()
    for name, value in asked.items():
        if name in _LIMITS:
            continue
        if name in digests and name in saved.digests:
            same = digests[name] == saved.digests[name]
        else:
            old = before.get(name)
            same = value in (None, old) or name == "rng" or {value, old} <= _ARVIZ_TYPES
        if not same:
            raise refusal(path, f"was written with a different `{name}`")


def _same_process(one: Process, other: Process, states: Array) -> bool:
    return (
        one.kernel.kind == other.kernel.kind
        and np.allclose(one.rates, other.rates, equal_nan=True)
        and np.allclose(one.mu.logpdf(states), other.mu.logpdf(states))
    )


def resume(job: Job, target: Target, plan: Tuned | None) -> tuple[Tuned, Checkpoint]:
    """Check a job's saved run, and give it back its Python objects.

    A setting that is left out accepts what was saved.
    """
    path, saved, model, settings = job.path, job.saved, job.model, job.settings
    assert path and saved
    _check_model(path, saved, target, identity := target.identity)
    choices = settings.choices(target, model)
    settings.start_states(target, model)  # for its errors
    digests = setting_digests(settings, target.layout, model)
    digests |= {} if job.rng is None else {"rng": str(job.rng)}
    asked = _described(settings) | job.asked._asdict() | {"rng": job.rng}
    _check_arguments(path, saved, asked, digests)
    if not (tuned := saved.plan.built(target)):
        raise refusal(path, "needs the model to be written as it was, and compiled by numba")
    process = tuned.pace.process
    python: Any
    given: Any
    if plan is None:
        tune_steps(choices, saved.plan.modes.flat[0])
        python, given = choices.kernel and choices.kernel.python, choices.regeneration
    else:
        python, given = plan.pace.process.kernel.python, plan.pace.process.given
    if process.kernel.kind == FOREIGN or process.kernel.family == CUSTOM:
        if python is None:
            raise refusal(path, "needs the same `local` or `proposal_dist` to be passed again")
        process = replace(process, kernel=replace(process.kernel, python=python))
    if given is not None and not isinstance(given, np.ndarray | Mixture):
        process = replace(process, given=given)
    if not np.allclose(process.mu.logpdf(saved.plan.fingerprint.states), saved.mu_values):
        raise refusal(path, "needs the same `regeneration` to be passed again")
    if plan and not _same_process(plan.pace.process, process, saved.plan.fingerprint.states):
        raise refusal(path, "was written with a different `plan`")
    # From here on it describes this version's model, which the next call must then match closely.
    probes = saved.plan.fingerprint._replace(logp=target.evaluate(saved.plan.fingerprint.states))
    present = model_traits(model, process.whitening)
    traits = tuned.traits._replace(centred=present.centred, improper=present.improper)
    pace, stored = replace(tuned.pace, process=process), replace(saved.plan, fingerprint=probes)
    return (
        replace(tuned, pace=pace, fingerprint=probes, traits=traits),
        replace(saved, plan=stored, identity=identity, digests=digests | saved.digests),
    )
