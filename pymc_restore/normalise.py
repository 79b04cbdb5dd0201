"""The evidence is the density's integral over the prior's own, which may take a run of its own."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.errors import RestoreError, RestoreWarning
from pymc_restore.flags import Flag, Normalisation
from pymc_restore.model.code.recent import remembered
from pymc_restore.model.precision import rounding_of_evidence
from pymc_restore.model.prior_model import prior_part
from pymc_restore.model.target import Target
from pymc_restore.planning.job import Chains, Job, Prepared
from pymc_restore.prepare import with_target
from pymc_restore.results.estimates import judged_evidence
from pymc_restore.run.goals import Goals
from pymc_restore.whole_run import Wanted, sample_target

_PRIOR_DRAWS = 3000  # in each chain; a prior is cheap, and its error should hardly count
_ROUNDED_STATES = 64


def _integral(part: Any, se: float | None) -> tuple[float, float, bool]:
    """Return the log integral of a model of priors, its error, and whether that is in doubt."""
    wanted = Wanted(_PRIOR_DRAWS, [part.free_RVs[0].name], {}, lambda _: Normalisation())

    def run(job: Job, target: Target) -> tuple[float, float, bool]:
        found, _ = judged_evidence(sample_target(wanted, job, target))
        return found.log_evidence, found.se, bool(found.doubts)

    def recalled(job: Job, target: Target) -> tuple[float, float, bool]:
        purpose = "integral", se, target.dropped, str(target.layout.signature)
        return remembered(target.values, [target.logp], purpose, lambda: run(job, target))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RestoreWarning)  # a doubt is given with its context
        return with_target(Job(part, goals=Goals(None, se), asked=Chains(random_seed=0)), recalled)


def normalise(
    model: Any,
    potentials: Collection[str] | None = None,
    se: float | None = None,
    integrate: bool = True,
) -> Normalisation:
    """Return what turns a model's integral into its evidence, with an error within any `se`.

    `potentials` names those that belong to the prior. By default they are its constraints.
    """
    part, found = prior_part(model, potentials)
    if part is None:
        return found
    names = tuple(x.name for x in (*part.free_RVs, *part.potentials))
    try:
        log_integral, error, doubtful = _integral(part, se) if integrate else (0.0, 0.0, True)
    except RestoreError:
        log_integral, error, doubtful = 0.0, 0.0, True
    return replace(found, log_prior=log_integral, prior_se=error, unintegrated=names * doubtful)


def normalise_plan(prepared: Prepared) -> Normalisation:
    """Return what a plan's draws need for their evidence. One that can give none pays nothing."""
    job, target, tuned = prepared[:3]
    model, se = job.model, job.goals.evidence_se
    has_evidence = not tuned.flags & (Flag.COMPOUND | Flag.WEAK_REGENERATION)
    found = normalise(model, None, se and se / 3, has_evidence)
    if not has_evidence:
        return replace(
            found,
            unintegrated=(),
            unnormalised=tuple(
                sorted({*found.unnormalised, *found.constraint, *target.unnormalised})
            ),
        )
    if target.precision < 1e-10 or not target.native:
        return found
    states = tuned.pace.process.draw_mu(np.random.default_rng(0), _ROUNDED_STATES)
    return replace(found, rounding=rounding_of_evidence(target, states))
