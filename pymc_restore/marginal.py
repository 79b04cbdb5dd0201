"""The marginal likelihood, for which the prior's own integral may take a run of its own."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.backends.pymc.checks import unnormalised_variables
from pymc_restore.backends.pymc.graph import python_mode
from pymc_restore.backends.pymc.mapping import from_variables
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior_model import prior_part
from pymc_restore.causes import listed
from pymc_restore.diagnostics.estimates import Evidence, judged_evidence
from pymc_restore.diagnostics.record import Record, read
from pymc_restore.errors import RestoreError, RestoreWarning, warn
from pymc_restore.sampling import sample

_PRIOR_DRAWS = 5000  # in each chain; a prior is cheap, and its error should hardly count
_PRIOR_SEED = 0
_PROBES = 9
_SAME_DENSITY = 1e-3, 1e-6  # absolute and relative, after a round trip through the transforms


def _has_density_of(record: Record, model: Any) -> bool:
    """Compare the model's log density with the stored one, as far as the output allows."""
    names = [rv.name for rv in model.free_RVs]
    logp = record.stats["logp"].ravel()
    rows = np.unique(np.linspace(0, logp.size - 1, _PROBES).astype(int))
    kept = [name for name in names if name in record.posterior]
    # Bambi samples with centred predictors, and then shifts the intercept's draws.
    shifted = record.posterior.attrs.get("modeling_interface") == "bambi"
    if shifted or len(kept) < len(names) or np.isnan(logp[rows]).any():  # as with `var_names`
        known = {*names, *(x.name for x in model.deterministics)}
        return set(record.posterior) <= known and set(record.unnormalised) <= set(
            unnormalised_variables(model)
        )
    where = np.unravel_index(rows, record.stats["logp"].shape)
    values = {name: record.posterior[name].values[where] for name in names}
    shapes = model.eval_rv_shapes()
    if any(values[name].shape[1:] != tuple(shapes[name]) for name in names):
        return False
    flat, (absolute, relative) = from_variables(model, values), _SAME_DENSITY
    for sum_out in (False, True)[: 1 + bool(model.discrete_value_vars)]:
        target = Target(model, {"mode": python_mode()}, sum_out)
        found = target.evaluate(flat[:, target.layout.order])
        close = np.isclose(found, logp[rows], max(relative, 100 * target.precision), absolute)
        if close.mean() > 0.5:  # a draw that was rounded onto a bound has no way back
            return True
    return False


def _prior_integral(part: Any) -> tuple[Evidence, list[str]]:
    names = listed([rv.name for rv in part.free_RVs])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RestoreWarning)  # they are given below, with a context
            run = sample(
                _PRIOR_DRAWS, cores=1, random_seed=_PRIOR_SEED, progressbar=False, model=part
            )
    except RestoreError as error:
        raise RestoreError(
            f"The prior of {names} could not be integrated, so there is no marginal likelihood. "
            f"Sampling that prior alone gave this error: {error}"
        ) from None
    integral, _ = judged_evidence(run, ())
    messages = [
        f"The integral of the prior of {names} is in doubt ({doubt}). Normalise that prior in the "
        "model, or sample it alone with more draws and subtract its log evidence."
        for doubt in integral.doubts
    ]
    return integral, messages


def _normalised(idata: Any, model: Any) -> tuple[Evidence, list[str]]:
    if not _has_density_of(read(idata).refuse_compound(), model):
        raise ValueError(
            "`model` does not have the log density that this run was sampled from. Pass the same "
            "model, with the data that it had then, under the same major version of PyMC."
        )
    part, left = prior_part(model)
    found, messages = judged_evidence(idata, left)
    if model.potentials and model.observed_RVs:
        messages.append(
            f"The Potential {listed([x.name for x in model.potentials])} counts as likelihood. If "
            "it is a part of the prior, normalise it yourself."
        )
    if part is None:
        return found, messages
    integral, more = _prior_integral(part)
    normalised = replace(
        found,
        log_evidence=found.log_evidence - integral.log_evidence,
        se=float(np.hypot(found.se, integral.se)),
        doubts=(*found.doubts, *(f"{doubt} in the prior" for doubt in integral.doubts)),
    )
    return normalised, messages + more


def evidence(idata: Any, *, model: Any = None) -> Evidence:
    """Estimate the log marginal likelihood, as log(C x mean tour length).

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    model : pm.Model, optional
        The model that was sampled, which may be Bambi's. Where its prior has a finite integral
        other than one, as with an `ordered` transform, the result is divided by that. The integral
        comes from a short, seeded run on those priors alone, and its error joins `se`. A
        `Potential` counts as likelihood. Without `model` the result is the integral of the density
        as it stands.

    Returns
    -------
    Evidence
        Has `.log_evidence`, its standard error `.se`, and `.doubts`, which is empty if there is
        no reason to distrust it.
    """
    model = getattr(getattr(model, "backend", None), "model", model)  # Bambi's has one inside
    if model is None:
        found, messages = judged_evidence(idata)
    elif hasattr(model, "free_RVs"):
        found, messages = _normalised(idata, model)
    else:
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, not {model!r}.")
    for message in messages:
        warn(message)
    return found
