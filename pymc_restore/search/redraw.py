"""New starts for the optimiser: a known maximum with one block of coordinates drawn again.

A start from the whole prior must get every part of a model right at once. From a known maximum all
but one part are right already, and a single call shows whether the last one is near.
"""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.prior import Starts, snap
from pymc_restore.model.target import Target
from pymc_restore.search.laplace import SLACK, Maximum, predicted_drops
from pymc_restore.symmetry.group import Symmetry

_CHUNK_VALUES = 100_000
_UNEXPLAINED = 0.25  # of the drop that the known maxima predict
_INSIDE, _NEARBY = 0.1, 40.0  # in widths: a spike may stand inside a mode, and others lie near it


def _block(layout: Layout, fineness: Array, rng: np.random.Generator) -> Array:
    """Choose all coordinates, or one, or some of those that share its index, like a planet's."""
    if (level := rng.random()) < 0.4:
        return np.ones(layout.size, bool)
    # A narrow coordinate has more places to hide a maximum. A sibling shows how narrow it can be.
    odds = np.zeros(layout.size)
    for columns in layout.places.values():
        odds[columns] = np.sqrt(fineness[columns].max(initial=0) / max(columns.size, 1))
    chosen = rng.choice(layout.size, p=odds / odds.sum())
    block = np.arange(layout.size) == chosen
    home = next(columns for columns in layout.places.values() if (columns == chosen).any())
    if level > 0.7:
        index = np.argwhere(home == chosen)[0][-1:]
        for columns in (x for x in layout.places.values() if x.shape[-1:] == home.shape[-1:]):
            block[columns[..., index[0]] if index.size else columns] |= rng.random() < 0.6
    return block


def _redraws(
    parent: Maximum, other: Maximum, starts: Starts, block: Array, rng: np.random.Generator, n: int
) -> Array:
    """Draw a block from the prior, or around the parent on one scale between its own and that."""
    states = np.tile(parent.centre, (n, 1))
    if rng.random() < (0.35 if block.all() else 0.6):
        states[:, block] = starts.draw(rng, n)[:, block]
        return states
    widths = np.where(parent.widths > 0, parent.widths, 0.1 * starts.spread)
    widest = _NEARBY * widths if rng.random() < 0.6 else np.maximum(starts.spread, widths)
    reach = rng.random()
    scales = ((_INSIDE * widths) ** (1 - reach) * widest**reach)[block]
    if other is not parent and rng.random() < 0.5:  # maxima often come in a cluster
        apart = np.sqrt(np.mean(((other.centre - parent.centre) / widths) ** 2))
        scales = (widths * apart * np.exp(reach - 0.5))[block]
    states[:, block] += scales * rng.standard_normal((n, scales.size))
    return snap(starts.layout, states)


def surprises(target: Target, known: list[Maximum], symmetry: Symmetry, states: Array) -> Array:
    """Rank states, lowest first: the highest that no maximum explains, then the least explained."""
    top, first = max(x.height for x in known), target.layout.n_discrete
    # Only the prediction is at one copy, since a symmetry may fail at a spike.
    predicted = predicted_drops(known, symmetry.canonical(states), first)
    drops = np.fmin(top - target.evaluate(states), np.inf)
    ratios = np.fmin((drops + SLACK) / (predicted + SLACK), np.inf)
    return np.where(ratios < _UNEXPLAINED, -1 / np.maximum(drops + SLACK, 1e-3), ratios)


@np.errstate(over="ignore", invalid="ignore")
def redraw(
    target: Target,
    known: list[Maximum],
    parents: Array,
    starts: Starts,
    symmetry: Symmetry,
    seed: int,
    tries: int,
) -> Array:
    """Return a start for each of some `known` parents: the most surprising of so many `tries`.

    A small basin shows at a single call, as a density above what the known maxima predict.
    """
    rng, layout, chosen = np.random.default_rng(seed), target.layout, []
    chunk = _CHUNK_VALUES // layout.size + 1
    for parent in (known[k] for k in parents):
        fineness = starts.spread / np.where(parent.widths > 0, parent.widths, starts.spread)
        other = known[rng.integers(len(known))]
        states = _redraws(
            parent, other, starts, _block(layout, fineness, rng), rng, min(tries, chunk)
        )
        # A maximum that was reached once must still surprise, or its count could never grow.
        sure = [x for x in known if x.hits > 1 or x is parent or x is known[0]]
        chosen.append(
            states[surprises(target, sure, symmetry, states).argmin() if tries > 1 else 0]
        )
    return np.array(chosen).reshape(-1, layout.size)
