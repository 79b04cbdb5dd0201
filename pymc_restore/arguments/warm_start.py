"""An earlier plan or fit, as states of the present model."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_restore._compat import group
from pymc_restore.adapt.warm import Earlier
from pymc_restore.core.arrays import Array
from pymc_restore.model.mapping import ToVariables, from_variables
from pymc_restore.model.target import Target
from pymc_restore.plan.record import Tuned
from pymc_restore.plan.view import Plan, unwrap
from pymc_restore.results.record import draws_of

_PLAN_DRAWS, _MOST_DRAWS, _MOST_STARTS = 2000, 4000, 40


def check_warm_start(given: Any) -> None:
    """Raise unless `warm_start` is a plan or a fit."""
    if not (isinstance(given, Plan) or (hasattr(given, "groups") and "posterior" in given)):
        raise TypeError(
            "`warm_start` must be a sampler's output with a `posterior`, the `.plan` of a "
            f"RestoreStep, or come from `load_plan`, not {given!r:.80}."
        )


def _resized(draws: Array, shape: tuple[int, ...]) -> Array:
    """Cut draws to a variable's present shape, or pad them with NaN."""
    resized = np.full((len(draws), *shape), np.nan)
    if draws.ndim == resized.ndim:
        common = tuple(map(slice, np.minimum(draws.shape, resized.shape)))
        resized[common] = draws[common]
    return resized


def _from_plan(tuned: Tuned, target: Target) -> Earlier:
    old, layout, process = tuned.layout, target.layout, tuned.pace.process

    def carried(flats: Array) -> Array:
        values = {v.name: flats[:, old.slices[v.name]].reshape(-1, *v.shape) for v in old.sampled}
        parts = (
            _resized(values.get(v.name, flats[..., None][:, :0]), v.shape) for v in layout.variables
        )
        return np.hstack([x.reshape(len(flats), -1) for x in parts])[:, layout.order]

    copy_of = tuned.labels.copy_of if tuned.labels else np.empty(0)
    copies = np.flatnonzero((copy_of >= 0) & (copy_of != np.arange(copy_of.size)))
    peaks = carried(np.delete(tuned.modes.flat, copies, axis=0))
    tours = min((row.calls_per_tour for row in tuned.history[-3:]), default=np.inf)
    if tuned.fingerprint.signature == layout.signature:
        return Earlier(peaks, peaks[:0], process, tours)
    n = 0 if tuned.unbuilt else _PLAN_DRAWS  # without its map, mu has no meaning
    draws = carried(old.to_flat(process.draw_mu(np.random.default_rng(0), n))) if n else peaks[:0]
    return Earlier(peaks, draws)


def _by_labels(draws: xr.DataArray, model: Any) -> Array:
    """Order a variable's elements by the model's coords, since a new group may come first."""
    for dim in draws.dims[1:]:
        labels, known = model.coords.get(dim), draws.indexes.get(dim)
        if (
            labels is not None
            and known is not None
            and known.is_unique
            and known.isin(labels).any()
        ):
            draws = draws.reindex({dim: list(labels)})
    return draws.values


def _from_fit(idata: Any, target: Target, model: Any) -> Earlier:
    layout, posterior, names = target.layout, draws_of(idata), [x.name for x in model.free_RVs]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    stats: Any = group(idata, "sample_stats") or {}
    modes = np.ravel(stats.get("restore_mode", np.arange(shape[0]).repeat(shape[1])))
    starts = np.unique(modes[: np.prod(shape)], return_index=True)[1][:_MOST_STARTS]
    rows = np.append(starts, np.arange(0, np.prod(shape), -(-np.prod(shape) // _MOST_DRAWS)))
    chain, draw = (xr.DataArray(x, dims="restore_row") for x in np.unravel_index(rows, shape))
    values, missing = ToVariables(model, layout, names)(target.initial[None]), []
    for (name, initial), variable in zip(values.items(), layout.variables):
        draws = np.empty((rows.size, 0, *initial.shape))
        if name in posterior:
            draws = _by_labels(posterior[name].isel(chain=chain, draw=draw), model)
        lacks = np.isnan(draws := _resized(draws, initial.shape[1:])).reshape(rows.size, -1)
        values[name] = np.where(lacks.reshape(draws.shape), initial, draws)
        whole = np.tile(lacks.any(axis=1, keepdims=True), variable.size)
        missing.append(lacks if lacks.shape == whole.shape else whole)
    flats = from_variables(model, values)
    states = np.where(np.hstack(missing) | ~np.isfinite(flats), np.nan, flats)[:, layout.order]
    return Earlier(states[: starts.size], states[starts.size :])


def read_warm_start(given: Any, target: Target, model: Any) -> Earlier | None:
    """Return what `warm_start` knows of a target's states, with NaN for what it does not."""
    if given is None:
        return None
    is_plan = isinstance(given, Plan)
    old = list(given._peaks() if is_plan else draws_of(given))
    if not any(name in model.named_vars for name in old):
        raise ValueError(
            f"`warm_start` has the variables {old}, and the model has none of them. Pass a fit or "
            "a plan of this model, or leave it out."
        )
    return _from_plan(unwrap(given), target) if is_plan else _from_fit(given, target, model)
