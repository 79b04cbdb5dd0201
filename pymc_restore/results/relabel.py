"""A mixture's draws in one labelling."""

import itertools
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize

from pymc_restore._compat import with_posterior
from pymc_restore.causes import listed
from pymc_restore.core.arrays import Array
from pymc_restore.errors import warn
from pymc_restore.model.mapping import deterministics_at
from pymc_restore.results.record import RELABELLED, Record, draws_of, is_ours, read

Draws = dict[str, Array]  # by variable, with one leading axis
Move = Callable[[Array, Array], Array]  # of draws, given the old label of each new one
_MOST_LABELS, _MOST_COLUMNS, _PASSES = 20, 200, 4
_APART = 3.0  # sds between sorted values; sorted noise has about 1.4
_LEAST_GAIN = 0.01  # a share of the variance
_UNMATCHED = 0.1  # a share of the variance that the old labelling still explains


class Switching(NamedTuple):
    """The values that show most clearly that labels switch, with axes (draw, label)."""

    gain: float
    name: str
    values: Array


def _spread(x: Array) -> float:
    """Return the variance of reals, or the chance that two draws of an integer differ."""
    table = x.reshape(len(x), -1)[:, :_MOST_COLUMNS]
    if x.dtype.kind == "f":
        return float(np.nansum(table.var(axis=0)))
    return float(np.mean(table != np.roll(table, len(x) // 3, axis=0)))


def _switching(name: str, x: Array, is_known: bool) -> Iterator[Switching]:
    for axis in (i for i in range(1, x.ndim) if 1 < x.shape[i] <= _MOST_LABELS):
        rows = np.moveaxis(x, axis, 1).reshape(len(x), x.shape[axis], -1)[..., :_MOST_COLUMNS]
        ranked = np.sort(rows, axis=1)
        variances = ranked.var(axis=0)
        apart = np.diff(ranked.mean(axis=0), axis=0) ** 2 / (variances[1:] + variances[:-1]) * 2
        gains = np.log(rows.var(axis=0).sum(axis=0) / variances.sum(axis=0))
        gains = np.nan_to_num(gains, posinf=0.0) * (is_known | (apart.max(axis=0) > _APART**2))
        if gains.max(initial=0) > 0.1:
            yield Switching(gains.max(), name, rows[..., gains.argmax()])


def _along(axes: tuple[int, ...], x: Array, order: Array) -> Array:
    for axis in axes:
        x = np.take_along_axis(x, np.expand_dims(order, tuple({*range(1, x.ndim)} - {axis})), axis)
    return x


def _renamed(axes: tuple[int, ...], x: Array, order: Array) -> Array:
    labels = np.take_along_axis(np.argsort(order), x.reshape(len(x), -1).astype(int), axis=1)
    return _along(axes, labels.reshape(x.shape).astype(x.dtype), order)


def _mirrored(total: float, x: Array, order: Array) -> Array:
    return np.where(np.expand_dims(order[:, 0], tuple(range(1, x.ndim))), total - x, x)


def _best_move(x: Array, order: Array) -> Move | None:
    """Return the way to follow the labels that leaves a variable least spread, if any helps."""
    count = order.shape[1]
    fitting = [axis for axis in range(1, x.ndim) if x.shape[axis] == count]
    subsets = [s for n in range(len(fitting) + 1) for s in itertools.combinations(fitting, n)]
    moves: list[Move] = [partial(_along, axes) for axes in subsets[1:]]
    if x.dtype.kind == "f":  # of two components, one's share or their difference may be a scalar
        moves += [partial(_mirrored, total) for total in (0.0, 1.0) if count == 2 and not fitting]
    elif x.size and x.min() >= 0 and x.max() < count:
        moves += [partial(_renamed, axes) for axes in subsets]
    rows = slice(None, None, x.size // 200_000 + 1)
    spreads = [_spread(move(x[rows], order[rows])) for move in moves]
    helps = min(spreads, default=np.inf) < (1 - _LEAST_GAIN) * _spread(x[rows])
    return moves[int(np.argmin(spreads))] if helps else None


def _moves(draws: Draws, order: Array) -> dict[str, Move]:
    return {name: move for name, x in draws.items() if (move := _best_move(x, order))}


def _by_label(draws: Draws, moves: dict[str, Move]) -> Draws:
    """Return the reals that have one axis of labels, with axes (draw, label, column)."""
    found = {}
    for name, move in moves.items():
        x, (axes,) = draws[name], move.args  # type: ignore[attr-defined]
        if x.dtype.kind == "f" and isinstance(axes, tuple) and len(axes) == 1:
            rows = np.moveaxis(x, axes[0], 1).reshape(len(x), x.shape[axes[0]], -1)
            if rows.shape[2] <= _MOST_COLUMNS and np.isfinite(rows).all():
                found[name] = rows
    return found


def _matched(rows: Array, order: Array) -> Array:
    """Give each draw the labels whose means it lies nearest to, as k-means would."""
    for _ in range(_PASSES):
        ordered = np.take_along_axis(rows, order[..., None], axis=1)
        mean, precision = (
            ordered.mean(axis=0),
            1 / (ordered.var(axis=0) + 1e-9 * rows.var() + 1e-300),
        )
        costs = precision @ rows.transpose(0, 2, 1) ** 2 - 2 * (mean * precision) @ rows.mT
        order, before = np.array([optimize.linear_sum_assignment(x)[1] for x in costs]), order
        if (order == before).all():
            break
    return order


def _ranking(by_label: Draws, order: Array, by: str | None) -> Array:
    """Sort the labels by a variable: if none is named, the likeliest to be their locations."""

    def likeness(name: str) -> tuple[bool, bool, float]:
        x = np.take_along_axis(by_label[name][..., 0], order, axis=1)
        apart = x.mean(axis=0).var() / (x.var(axis=0).mean() + 1e-300)
        return not np.allclose(x.sum(axis=1), 1), bool(apart > 1 and x.min() < 0), apart

    rows = by_label[by if by in by_label else max(by_label, key=likeness)]
    return np.argsort(np.take_along_axis(rows[..., 0], order, axis=1).mean(axis=0))


def _depends_on(order: Array, x: Array) -> bool:
    table = x.reshape(len(x), -1)[:, :_MOST_COLUMNS].astype(float)
    design = (order[..., None] == np.arange(order.shape[1])).reshape(len(x), -1).astype(float)
    table = np.nan_to_num(table - table.mean(axis=0), posinf=0.0, neginf=0.0)
    explained = np.square(design @ np.linalg.lstsq(design, table)[0]).sum()
    return explained > (_UNMATCHED + design.shape[1] / len(x)) * np.square(table).sum() > 1e-20


@np.errstate(all="ignore")
def in_one_labelling(
    draws: Draws, modes: Array, exchanged: Collection[str] = (), by: str | None = None
) -> tuple[Draws, list[str]]:
    """Return the variables that relabelling changes, and name those that it could not match.

    Each of the draws' `modes` is relabelled by itself. Some variables are known to be `exchanged`.
    """
    changed, orders, left = dict[str, Array](), [], dict(draws)
    while found := [
        switching
        for name, x in left.items()
        if x.dtype.kind == "f" and x.size
        for switching in _switching(name, x, name in exchanged)
    ]:
        pivot = max(found, key=lambda x: (x.name in exchanged, x.gain))
        order, current = np.argsort(pivot.values, axis=1), draws | changed
        by_label = _by_label(current, _moves(current, order)) or {
            pivot.name: pivot.values[..., None]
        }
        for rows in (modes == mode for mode in np.unique(modes)):
            some = {name: x[rows] for name, x in by_label.items()}
            matched = _matched(np.concatenate(list(some.values()), axis=2), order[rows])
            keys = {name: x for name, x in some.items() if name in (*exchanged, by)}
            order[rows] = matched[:, _ranking(keys or some, matched, by)]
        moves = _moves(current, order)
        changed |= {name: move(current[name], order) for name, move in moves.items()}
        left = {name: x for name, x in left.items() if name not in (pivot.name, *moves)}
        orders.append(order)
    whole = draws | changed
    return changed, [x for x in whole if any(_depends_on(order, whole[x]) for order in orders)]


def relabelled(
    posterior: xr.Dataset, record: Record | None, by: str | None = None, model: Any = None
) -> tuple[xr.Dataset, list[str]]:
    """Return a posterior in one labelling, and name the variables that could not be matched."""
    n, exchanged = (
        posterior.sizes["chain"] * posterior.sizes["draw"],
        record.traits.exchanged if record else (),
    )
    modes = record.stats["mode"].ravel() if record and exchanged else np.zeros(n)
    draws = {str(name): x.values.reshape(n, *x.shape[2:]) for name, x in posterior.items()}
    changed, unmatched = in_one_labelling(draws, modes, exchanged, by)
    if by is not None and changed and by not in changed:
        raise ValueError(
            f"`by` must be a variable that follows the labels: one of {list(changed)}."
        )
    computed = deterministics_at(model, draws | changed) if model is not None and changed else {}
    new = {
        x: posterior[x].copy(data=y.reshape(posterior[x].shape))
        for x, y in (changed | computed).items()
    }
    return posterior.assign(new), [x for x in unmatched if x not in (*exchanged, *computed)]


def relabel(idata: Any, *, by: str | None = None, model: Any = None) -> Any:
    """Put a mixture's draws in one labelling, so that each component has a summary of its own.

    Every variable that follows the labels is changed to match: along its axes, or in its values if
    those are labels. Output in which no labels switch comes back as it is.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The output of any sampler. It is left as it is.
    by : str, optional
        The variable whose means are to rise with the label. By default the components' locations.
    model : pm.Model, optional
        Only a deterministic that singles out labels needs it, as ``mu[2] - mu[0]`` does. Without
        it, such a one is left out with a warning.

    Returns
    -------
    InferenceData or DataTree
        A copy with another `posterior`. The groups of pointwise values are as they were.
    """
    record = read(idata) if is_ours(idata) else None
    posterior = record.posterior if record else draws_of(idata)
    if by is not None and by not in posterior:
        raise KeyError(f"`by` is {by!r}, but the posterior has {list(posterior)}.")
    posterior, unmatched = relabelled(posterior, record, by, model)
    if unmatched:
        warn(
            f"The draws of {listed(unmatched)} cannot be matched to one labelling, and are left "
            "out. For a deterministic, pass `model=`."
        )
    return with_posterior(idata, posterior.drop_vars(unmatched).assign_attrs({RELABELLED: 1}))
