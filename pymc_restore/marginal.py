"""The marginal likelihood of a run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.backends.pymc.graph import python_mode
from pymc_restore.backends.pymc.mapping import from_variables
from pymc_restore.backends.pymc.model import Target
from pymc_restore.diagnostics.estimates import Evidence, judged_evidence
from pymc_restore.diagnostics.record import Record, read
from pymc_restore.errors import warn
from pymc_restore.flags import Normalisation
from pymc_restore.planning.normalise import normalise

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
    if (
        shifted or not names or len(kept) < len(names) or np.isnan(logp[rows]).any()
    ):  # as with `var_names`
        known = {*names, *(x.name for x in model.deterministics)}
        return set(record.posterior) <= known and set(record.normalisation.unnormalised) <= set(
            model.named_vars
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


def _normalisation(record: Record, model: Any, potentials: Any) -> Normalisation:
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, not {model!r}.")
    known = [x.name for x in model.potentials]
    if potentials is not None:
        potentials = potentials if isinstance(potentials, list | tuple | set) else [potentials]
        potentials = [getattr(x, "name", x) for x in potentials]
        if unknown := [x for x in potentials if x not in known]:
            raise ValueError(f"`prior_potentials` has {unknown}, but the model's are {known}.")
    if not _has_density_of(record, model):
        raise ValueError(
            "`model` does not have the log density that this run was sampled from. Pass the same "
            "model, with the data that it had then, under the same major version of PyMC."
        )
    return replace(normalise(model, potentials), rounding=record.normalisation.rounding)


def evidence(
    idata: Any, *, model: Any = None, prior_potentials: Sequence[str] | None = None
) -> Evidence:
    """Estimate the log marginal likelihood.

    It is log(C x mean tour length), less the log of the prior's own integral. The run measured that
    for any prior that may not integrate to one, such as an ordered or a constrained one.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    model : pm.Model, optional
        The model that was sampled, which may be Bambi's. The prior is then integrated afresh. Only
        `prior_potentials`, and output of release 0.4.0 or earlier, need it.
    prior_potentials : list of str, optional
        The potentials that are a part of the prior. All others count as likelihood. By default,
        those that are only ever zero or -inf, on variables that the likelihood depends on.

    Returns
    -------
    Evidence
        Has `.log_evidence`, its standard error `.se`, and `.doubts`, which is empty if there is
        no reason to distrust it.
    """
    model, prior = getattr(getattr(model, "backend", None), "model", model), None  # Bambi's has one
    if model is not None:
        prior = _normalisation(read(idata).refuse_compound(), model, prior_potentials)
    elif prior_potentials is not None:
        raise TypeError(
            "`prior_potentials` needs the model, to integrate its prior. Pass `model=`."
        )
    found, doubts = judged_evidence(idata, prior)
    for message in doubts.values():
        warn(message)
    return found
