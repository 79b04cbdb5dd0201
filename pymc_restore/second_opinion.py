"""The evidence and the verdict for a fit, whichever sampler made it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pymc_restore.arguments.fits import check_fit, check_run, pymc_model
from pymc_restore.causes import DRAWS, WEIGHTS
from pymc_restore.errors import RestoreError, RestoreWarning, warn
from pymc_restore.normalise import normalise
from pymc_restore.results.estimates import Evidence, judged_evidence
from pymc_restore.results.problems import DOUBTFUL, OK, UNKNOWN, Diagnosis, causes_of, diagnosis_of
from pymc_restore.results.record import is_ours, read
from pymc_restore.results.shortfall import shortfall
from pymc_restore.sampling import sample
from pymc_restore.step import RestoreStep

_SHORT_DRAWS = 250  # in each chain, which is plenty for the evidence unless tours are rare
_NEEDS_MODEL = (
    "This output has no Restore statistics in `sample_stats`. For another sampler's fit, pass the "
    "model that it is of, as `{}(idata, model=model)`."
)


def run_from(fit: Any, model: Any, brief: bool = False, **options: Any) -> Any:
    """Sample a model warmly from a fit, with no warning. A `brief` run is tried first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RestoreWarning)  # the caller gives them in their context
        if not brief:
            return sample(model=model, warm_start=fit, **options)
        idata = sample(_SHORT_DRAWS, model=model, warm_start=fit, **options)
    return run_from(idata, model, **options) if causes_of(read(idata)) else idata


def _potentials(model: Any, given: Any) -> list[Any] | None:
    if given is None:
        return None
    names = [
        getattr(x, "name", x) for x in (given if isinstance(given, list | tuple | set) else [given])
    ]
    known = [x.name for x in model.potentials]
    if unknown := [x for x in names if x not in known]:
        raise ValueError(f"`prior_potentials` has {unknown}, but the model's are {known}.")
    return names


def evidence(
    idata: Any,
    *,
    model: Any = None,
    prior_potentials: Sequence[str] | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> Evidence:
    """Estimate the log marginal likelihood.

    It is log(C x mean tour length), less the log of the prior's own integral. Another sampler's
    fit is the warm start of a short run, so the result covers any mode that the fit missed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The output of any sampler, which may be sliced or thinned.
    model : pm.Model, optional
        The model that was sampled, which may be Bambi's. Another sampler's fit needs it. So do
        `prior_potentials`, and output of release 0.4.0 or earlier whose prior is not normalised.
    prior_potentials : list of str, optional
        The potentials that are a part of the prior. All others count as likelihood. By default,
        those that are only ever zero or -inf, on variables that the likelihood depends on.
    random_seed, progressbar : optional
        As for `sample`, if a run is needed.

    Returns
    -------
    Evidence
        Has `.log_evidence`, its standard error `.se`, and `.doubts`, which is empty if there is
        no reason to distrust it.
    """
    prior = None
    if model is not None:
        potentials = _potentials(model := pymc_model(model), prior_potentials)
        if is_ours(idata):
            check_run(read(idata).refuse_compound(), model)
        else:
            check_fit(idata, model)
            idata = run_from(idata, model, True, random_seed=random_seed, progressbar=progressbar)
        prior = replace(normalise(model, potentials), rounding=read(idata).normalisation.rounding)
    elif prior_potentials is not None:
        raise TypeError(
            "`prior_potentials` needs the model, to integrate its prior. Pass `model=`."
        )
    elif not is_ours(idata):
        raise RestoreError(_NEEDS_MODEL.format("evidence"))
    found, doubts = judged_evidence(idata, prior)
    for message in doubts.values():
        warn(message)
    return found


def _our_run(fit: Any, model: Any, **options: Any) -> Any:
    if model is pymc_model(model):
        return run_from(fit, model, **options)
    # Only Bambi's own `fit` gives draws on the scale of its earlier ones.
    step = RestoreStep(warm_start=fit, progressbar=options["progressbar"])
    return model.fit(step=step, chains=4, compute_convergence_checks=False, **options)


def diagnose(
    idata: Any, *, model: Any = None, random_seed: Any = 0, progressbar: bool = True
) -> Diagnosis:
    """Check whether a fit's draws, mode weights and evidence can be trusted.

    Another sampler's fit is compared with a run of ours, which searches for modes as usual.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The output of any sampler.
    model : pm.Model, optional
        The model that was sampled, which may be Bambi's. Only another sampler's fit needs it.
    random_seed, progressbar : optional
        As for `sample`, if a run is needed.

    Returns
    -------
    Diagnosis
        Has `.verdicts` on those three, `.problems` with one entry and its remedy for each cause,
        `.notes` on what does no harm, and `.ok` if there is no problem. For another sampler's fit
        it also has the `.missed_mass`, with its error, and the `.evidence`.
    """
    if is_ours(idata):
        return diagnosis_of(read(idata))
    if model is None:
        raise RestoreError(_NEEDS_MODEL.format("diagnose"))
    check_fit(idata, pymc_model(model))
    record = read(run := _our_run(idata, model, random_seed=random_seed, progressbar=progressbar))
    found, lacks = diagnosis_of(record, switching=False), shortfall(record, idata)
    problems = [f"The run that checks this fit is itself in doubt. {x}" for x in found.problems]
    if lacks.matters:
        problems.insert(
            0,
            f"The fit misses or misweighs {lacks.share:.1%} +- {lacks.se:.1%} of the posterior's "
            f"mass: {lacks.where}. For draws that have it, call "
            "`pymc_restore.sample(warm_start=idata, model=model)`.",
        )
    verdict = DOUBTFUL if lacks.matters else UNKNOWN if problems else OK
    return replace(
        found,
        problems=problems,
        verdicts=found.verdicts | {DRAWS: verdict, WEIGHTS: verdict},
        missed_mass=lacks.share,
        missed_mass_se=lacks.se,
        evidence=judged_evidence(run)[0],
    )
