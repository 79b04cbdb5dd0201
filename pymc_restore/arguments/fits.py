"""Check that a fit is of the model that comes with it."""

from typing import Any

import numpy as np

from pymc_restore._compat import from_groups
from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.description import data_groups
from pymc_restore.model.mapping import from_variables
from pymc_restore.model.target import Target
from pymc_restore.output.container import dataset
from pymc_restore.results.observed import Observed
from pymc_restore.results.record import Record, draws_of

_FEWEST_DRAWS = 10  # in each chain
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


def pymc_model(model: Any) -> Any:
    """Return the PyMC model that was given, or that is inside Bambi's."""
    model = getattr(getattr(model, "backend", None), "model", model)
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, not {model!r}.")
    return model.root


def check_run(record: Record, model: Any) -> None:
    """Raise unless a run of ours has a model's density."""
    if not _has_density_of(record, model):
        raise ValueError(
            "`model` does not have the log density that this run was sampled from. Pass the same "
            "model, with the data that it had then, under the same major version of PyMC."
        )


def check_fit(idata: Any, model: Any) -> None:
    """Raise unless another sampler's fit has a model's variables and its observations."""
    posterior, shapes = draws_of(idata), model.eval_rv_shapes()
    shared = [x.name for x in model.free_RVs if x.name in posterior]
    if not shared or any(posterior[x].shape[2:] != tuple(shapes[x]) for x in shared):
        raise ValueError(
            f"The fit has the variables {list(posterior)}, which are not those of `model`, or have "
            "other shapes. Pass the model that was sampled."
        )
    if posterior.sizes["draw"] < _FEWEST_DRAWS:
        raise ValueError(f"The fit needs at least {_FEWEST_DRAWS} draws in each chain.")
    arrays = data_groups(model).get("observed_data", {})
    now, then = Observed.of(from_groups(observed_data=dataset(arrays, []))), Observed.of(idata)
    if now and then and not now.has_values_of(then):
        raise ValueError(
            f"The fit observed {then}, and `model` has other data: {now}. Pass the model with the "
            "data that it had then."
        )
