"""Look for narrow peaks by redrawing a few coordinates of a known one from the prior.

A start from the whole prior must get every part of a model right at once. From a known peak, all
but one part are right already, and a single call shows whether the last one is near.
"""

from collections.abc import Iterator

import numpy as np

from pymc_restore.adapt.laplace import Peak
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers

_MOST_COMPONENTS = 8
_DRAWS_PER_WIDTH = 5.0  # for each of the peak's widths that fits into the prior's
_FEWEST_DRAWS, _CHUNK = 20, 4000
_ELITE, _GENERATIONS = 16, 4  # of each chunk
_KEPT = 2  # of each chunk
_OFF_THE_PEAK = 20.0  # in log density, above what the peak itself would have there


def components(layout: Layout) -> Iterator[list[Array]]:
    """For each length of axis, yield the coordinates that share each index, like a planet's."""
    lengths = {length for v in layout.variables for length in v.shape}
    for length in sorted(lengths & set(range(2, _MOST_COMPONENTS + 1))):
        own = [x for x in layout.places.values() if length in x.shape]
        if own:
            rows = [np.moveaxis(x, x.shape.index(length), 0).reshape(length, -1) for x in own]
            yield list(np.hstack(rows))


def _redraw(target: Target, peak: Peak, starts: Starts, block: Array, seed: int, n: int) -> Array:
    """Return the highest of `n` redraws of a block, among those that the peak does not explain."""
    rng, first = np.random.default_rng(seed), target.layout.n_discrete
    states, drop = np.tile(peak.centre, (n, 1)), np.full(n, np.inf)
    states[:, block] = starts.draw(rng, n)[:, block]
    for rows in np.array_split(np.arange(n), _GENERATIONS if block.size > 1 else 1):
        # The best so far know what is easy, such as an amplitude, and lend half of their values.
        if rows[0]:
            elite = np.argsort(drop, kind="stable")[: min(_ELITE, rows[0])]
            lent = states[rng.choice(elite, (rows.size, block.size)), block]
            own = np.ix_(rows, block)
            states[own] = np.where(rng.random(lent.shape) < 0.5, lent, states[own])
        drop[rows] = peak.height - target.evaluate(states[rows])
    offsets = (states - peak.centre)[:, first:] @ peak.whitener
    rows = np.flatnonzero(2 * drop + _OFF_THE_PEAK < (offsets**2).sum(axis=1) / 2)
    return states[rows[np.argsort(drop[rows], kind="stable")[:_KEPT]]]


def needle_starts(
    workers: Workers, peak: Peak, starts: Starts, rng: np.random.Generator, calls: int, most: int
) -> Array:
    """Return up to `most` starts. The narrower the peak, the more of `calls` a block gets."""
    layout = starts.layout
    fineness = starts.spread / np.where(peak.widths > 0, peak.widths, np.inf)
    # A component that fits nothing yet is wide, so its siblings show how narrow it could be.
    groups = [siblings for siblings in components(layout) if siblings[0].size > 1]
    groups += [[np.array([j])] for j in range(layout.n_discrete, layout.size)]
    blocks = [block for siblings in groups for block in siblings]
    wanted = [
        _DRAWS_PER_WIDTH * b.size**2 * fineness[np.hstack(x)].max() for x in groups for b in x
    ]
    # Blocks that want little get it all, and the others share the rest equally.
    levels = np.sort(wanted)
    level = ((calls - np.cumsum(levels) + levels) / np.arange(levels.size, 0, -1)).max()
    tasks = [
        (peak, starts, block, rng.integers(2**63), piece.size)
        for block, n in zip(blocks, np.minimum(wanted, level).astype(int))
        if n >= _FEWEST_DRAWS
        for piece in np.array_split(np.arange(n), -(-n // _CHUNK))
    ]
    found = np.vstack([peak.centre[None][:0], *workers.map(_redraw, tasks)])
    return found[np.argsort(-workers.evaluate(found), kind="stable")[:most]]
