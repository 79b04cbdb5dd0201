"""Where another sampler's draws have less of the mass than ours do."""

from typing import Any, NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.results.record import Record, draws_of, element_labels
from pymc_restore.results.relabel import in_one_labelling
from pymc_restore.results.tours import mean_errors

_MOST_COLUMNS, _TELLING_COLUMNS, _SHOWN = 1000, 8, 3
_BATCHES = 5  # of each chain
_STANDARD_ERRORS = 4.0
_SLIGHT, _SERIOUS = (
    0.02,
    0.08,
)  # shares of the mass: whatever its significance, no fault and a fault


class Shortfall(NamedTuple):
    """A share of the mass that some draws put elsewhere, its error, and where it belongs."""

    share: float
    se: float
    where: str
    matters: bool


class _Pair(NamedTuple):
    """Our draws and theirs, with axes (chain, draw, column), and the tours of ours."""

    ours: Array
    theirs: Array
    tours: Array
    labels: list[str]

    def gap(self, in_ours: Array, in_theirs: Array) -> tuple[float, float, float]:
        """Return by how much a region's mass exceeds its share of their draws, and both errors."""
        # About each chain's own mean, or chains that are stuck apart would excuse themselves.
        batches = np.array_split(in_theirs, min(_BATCHES, in_theirs.shape[1]), axis=1)
        variance = np.var([x.mean(axis=1) for x in batches], axis=0).mean() / (_BATCHES - 1)
        theirs = np.sqrt(max(variance / len(in_theirs), in_ours.var() / in_theirs.size))
        ours = mean_errors(in_ours, self.tours[:, -in_ours.shape[1] :])[0]
        return float(in_ours.mean() - in_theirs.mean()), float(ours), float(theirs)


def _paired(record: Record, fit: Any) -> _Pair:
    ours, theirs = record.posterior, draws_of(fit)
    names = [x for x in ours if x in theirs and ours[x].shape[2:] == theirs[x].shape[2:]]
    shapes = [(x.sizes["chain"], x.sizes["draw"]) for x in (ours, theirs)]
    n, total = np.cumsum(np.prod(shapes, axis=1))
    draws = {
        str(name): np.concatenate([np.concatenate(x[name].values) for x in (ours, theirs)])
        for name in sorted(names, key=lambda name: ours[name].size)  # small ones govern the rest
    }
    if exchanged := record.traits.exchanged:  # any one labelling is a whole answer
        changed, unmatched = in_one_labelling(draws, np.zeros(total), exchanged)
        draws = {name: x for name, x in (draws | changed).items() if name not in unmatched}
    table = np.hstack(
        [x.reshape(total, -1)[:, :_MOST_COLUMNS] for x in draws.values()], dtype=float
    )
    labels = [x for name in draws for x in element_labels(name, ours[name])[:_MOST_COLUMNS]]
    # What varies only by rounding may be rounded otherwise by another sampler.
    varies = np.ptp(table, axis=0) > 1e-6 * np.abs(table).max(axis=0) + 1e-12
    kept = np.flatnonzero(varies)[:_MOST_COLUMNS]
    tables = (x.reshape(*shape, -1) for x, shape in zip(np.split(table[:, kept], [n]), shapes))
    return _Pair(next(tables), next(tables), record.stats["tour"], [labels[j] for j in kept])


def _between_modes(pair: _Pair, modes: Array) -> Shortfall:
    """Sort both sets of draws into our modes, by one rule, and add up what theirs lack."""
    found, counts = np.unique(modes, return_counts=True)
    groups = [pair.ours[modes == mode] for mode in found]
    quartiles = np.array([np.quantile(x, [0.16, 0.5, 0.84], axis=0) for x in groups])
    centres, overall = quartiles[:, 1], pair.ours.std(axis=(0, 1)) + 1e-300
    sds = np.hypot(np.ptp(quartiles, axis=1) / 2, overall / counts[:, None])
    weights = np.sqrt(counts) / np.sqrt(counts).sum()
    columns = np.argsort(weights @ np.log(sds / np.hypot(overall, centres.std(axis=0))))
    columns = columns[:_TELLING_COLUMNS]

    def cells(draws: Array) -> Array:
        z = (draws[..., None, columns] - centres[:, columns]) / sds[:, columns]
        misfits = 6 * np.log(np.hypot(z, np.sqrt(5))) + np.log(sds[:, columns])  # Student's t
        return (np.log(counts) - misfits.sum(-1)).argmax(-1)

    ours, theirs = cells(pair.ours), cells(pair.theirs)
    gaps, *errors = np.array([pair.gap(ours == k, theirs == k) for k in range(found.size)]).T
    short = np.flatnonzero(gaps > np.minimum(2 * np.hypot(*errors), _SERIOUS / 2))
    share, se, noise = pair.gap(np.isin(ours, short), np.isin(theirs, short))
    places = [
        f"{np.mean(ours == k):.1%} lies near "
        + ", ".join(f"{pair.labels[j]} = {centres[k, j]:.3g}" for j in np.sort(columns[:_SHOWN]))
        + f", where the fit has {np.mean(theirs == k):.1%}"
        for k in short[np.argsort(-gaps[short])][:_SHOWN]
    ]
    least = np.clip(_STANDARD_ERRORS * np.hypot(se, noise), _SLIGHT, max(_SERIOUS, 3 * se))
    return Shortfall(share, max(se, 1 / ours.size), "; ".join(places), share > least)


def _widest_gap(ours: Array, theirs: Array) -> tuple[int, float, float]:
    """Return the column and the ends of the range in which their draws fall furthest short.

    That is Kuiper's statistic. If the ends are in falling order, the range is outside them.
    """
    sizes = [x[..., 0].size for x in (ours, theirs)]
    table = np.vstack([*ours, *theirs]).T
    order = np.argsort(table)
    values = np.take_along_axis(table, order, axis=1)
    excess = np.cumsum(np.repeat([1 / sizes[0], -1 / sizes[1]], sizes)[order], axis=1)
    excess[:, :-1][np.diff(values) == 0] = np.nan  # no range can part equal values
    j = int(np.argmax(np.nanmax(excess, axis=1) - np.nanmin(excess, axis=1)))
    return j, values[j, np.nanargmin(excess[j])], values[j, np.nanargmax(excess[j])]


def _inside(draws: Array, j: int, low: float, high: float) -> Array:
    return (draws[..., j] > low) ^ (draws[..., j] > high) ^ (low > high)


def _within_modes(pair: _Pair) -> Shortfall:
    """Find a range in the first halves of the chains, and test it on the second halves."""
    first, second = zip(*(np.array_split(x, 2, axis=1) for x in (pair.ours, pair.theirs)))
    cut = _widest_gap(*first)
    share, se, noise = pair.gap(*(_inside(x, *cut) for x in second))
    if share < max(_STANDARD_ERRORS * np.hypot(se, noise), _SLIGHT):
        return Shortfall(0.0, 0.0, "", False)
    j, low, high = _widest_gap(pair.ours, pair.theirs)
    ours, theirs = (_inside(x, j, low, high) for x in (pair.ours, pair.theirs))
    share, se, noise = pair.gap(ours, theirs)
    where = (
        f"between {low:.3g} and {high:.3g}" if low < high else f"outside {high:.3g} to {low:.3g}"
    )
    where = f"{ours.mean():.1%} has {pair.labels[j]} {where}, where the fit has {theirs.mean():.1%}"
    return Shortfall(share, float(np.hypot(se, noise)), where, True)


def shortfall(record: Record, fit: Any) -> Shortfall:
    """Compare another sampler's fit with our run: by its modes, and then by ranges of values."""
    pair = _paired(record, fit)
    if not pair.labels:
        return Shortfall(0.0, 0.0, "", False)
    between, within = _between_modes(pair, record.stats["mode"]), _within_modes(pair)
    is_more = within.share > between.share + 3 * within.se or not between.matters
    return within if within.matters and is_more else between
