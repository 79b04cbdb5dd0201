"""Keep only the latents that have one peak, given the other unknowns.

Whitened latents are not searched, so a map would hide their other peaks: a mixture's means, say.
"""

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.barrier import lowest_between
from pymc_restore.adapt.exploration import Exploration, Search
from pymc_restore.adapt.maxima import terrain
from pymc_restore.adapt.search import optimise_all
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers

_ITERATIONS = 60  # an end that is short of its peak still shows a valley, and never a false one
_MOVED = 0.1  # of the furthest that any coordinate went between two peaks


def _changes_peak(workers: Workers, how: Search, base: Array, own: Array, n: int) -> Array:
    """Optimise some coordinates from `n` draws of their prior. Say which cross a valley."""
    axes = np.where(own, how.starts.spread, 0.0)[None, how.starts.layout.n_discrete :]
    ground = terrain(workers.target, axes, [])._replace(restarts=1, iterations=_ITERATIONS)
    starts = np.where(own, np.vstack([base, how.starts.draw(how.rng, n)]), base)
    ends = np.where(own, optimise_all(workers, ground, starts).points, base)
    heights = workers.evaluate(ends)
    valleys = np.minimum(heights, heights[0]) - lowest_between(workers.target, ends, ends[0])
    # The second term is for rounding, far from the mass.
    moves = np.abs(ends - ends[0])[valleys > c.POCKET + 1e-6 * np.abs(heights)]
    return (moves > _MOVED * moves.max(axis=1, keepdims=True)).any(axis=0)


@np.errstate(over="ignore", invalid="ignore")
def with_one_peak(workers: Workers, how: Search, seen: Exploration, candidates: Array) -> Array:
    """Return the `candidates`, a mask of the flat vector, less any that showed a second peak."""
    layout, kept = workers.target.layout, candidates.copy()
    bases = [seen.particles.states[0], *(x.centre for x in seen.maxima[:1])]
    n = c.PEAK_RUNS.buys(_ITERATIONS * (workers.target.cost + 100 * layout.size))
    if how.effort < 1 and workers.target.simple:  # a warm start, where valleys are unlikely
        n = min(n, c.BRIEF_RUNS)
    for places in layout.places.values():
        own = np.isin(np.arange(layout.size), places) & candidates[layout.order]
        for base in bases if own.any() else ():
            kept[layout.order] &= ~_changes_peak(workers, how, base, own, n)
    return kept
