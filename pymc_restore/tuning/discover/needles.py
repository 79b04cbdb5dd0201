"""Look for narrow peaks by redrawing a few coordinates of a known one from the prior.

A start from the whole prior must get every part of a model right at once. From a known peak, all
but one part are right already, and a single call shows whether the last one is near.
"""

from collections.abc import Iterator

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.target.layout import Layout
from pymc_restore.target.model import Target
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.discover.laplace import Peak
from pymc_restore.workers import Workers

_MOST_COMPONENTS = 8
_DRAWS_PER_WIDTH = 5.0  # for each of the peak's widths that fits into the prior's
_FEWEST_DRAWS, _CHUNK = 20, 4000
_KEPT = 2  # of each chunk
_OFF_THE_PEAK = 20.0  # in log density, above what the peak itself would have there


def _components(layout: Layout) -> Iterator[Array]:
    """Yield the coordinates that share an index along axes of one length, like a planet's."""
    places = layout.to_point(np.arange(layout.flat_size, dtype=float))
    lengths = {length for v in layout.variables for length in v.shape}
    for length in sorted(lengths & set(range(2, _MOST_COMPONENTS + 1))):
        for index in range(length):
            own = [
                x.take(index, x.shape.index(length)) for x in places.values() if length in x.shape
            ]
            yield np.flatnonzero(np.isin(layout.order, np.concatenate(own, axis=None)))


def _redraw(target: Target, peak: Peak, starts: Starts, block: Array, seed: int, n: int) -> Array:
    """Return the highest of `n` redraws of a block, among those that the peak does not explain."""
    states, first = np.tile(peak.centre, (n, 1)), target.layout.n_discrete
    states[:, block] = starts.draw(np.random.default_rng(seed), n)[:, block]
    offsets = (states - peak.centre)[:, first:] @ peak.whitener
    drop = peak.height - target.evaluate(states)
    rows = np.flatnonzero(2 * drop + _OFF_THE_PEAK < (offsets**2).sum(axis=1) / 2)
    return states[rows[np.argsort(drop[rows], kind="stable")[:_KEPT]]]


def needle_starts(
    workers: Workers, peak: Peak, starts: Starts, rng: np.random.Generator, calls: int, most: int
) -> Array:
    """Return up to `most` starts. The narrower the peak, the more of `calls` a block gets."""
    layout = starts.layout
    blocks = [block for block in _components(layout) if block.size > 1]
    blocks += list(np.arange(layout.n_discrete, layout.size)[:, None])
    widths = np.where(peak.widths > 0, peak.widths, np.inf)
    wanted = [_DRAWS_PER_WIDTH * b.size**2 * (starts.spread / widths)[b].max() for b in blocks]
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
