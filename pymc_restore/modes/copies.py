"""Modes that are copies of each other, under a relabelling or a change of sign."""

import numpy as np
from scipy.sparse import csgraph

from pymc_restore.adapt.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.tuning.discover.symmetry import Symmetry, find_symmetries, images_of

_CHECKS = 4  # states at which a symmetry must keep the density
_ROUNDING, _MOST_ROUNDING = 1e4, 0.01  # times the precision of a float, and in log density
_DRAWS = 32  # of each mode
_MOSTLY = 0.7  # of a mode's mirrored draws must land in one mode, for that to be its copy


def _exact_symmetries(workers: Workers, budget: Budget, states: Array) -> list[Symmetry]:
    layout, logp = budget.layout, workers.evaluate(states)
    states, logp = states[np.isfinite(logp)], logp[np.isfinite(logp)]
    if not logp.size:
        return []
    rounding = _ROUNDING * workers.target.precision * (1 + np.abs(logp).max())
    return [
        guess
        for guess in find_symmetries(workers, budget, states[0], logp[0], np.zeros(layout.size))
        if np.abs(workers.evaluate(images_of([guess], layout, list(states))) - logp).max()
        <= min(rounding, _MOST_ROUNDING)
    ]


def find_copies(workers: Workers, budget: Budget, labels: Labels, states: Array) -> Array:
    """Return `Labels.copy_of`, given states of every mode in a random order."""
    count, modes = len(labels.copy_of), labels.modes(states)
    rows = np.concatenate([np.flatnonzero(modes == mode)[:_DRAWS] for mode in range(count)])
    links = np.zeros((count, count), bool)
    for symmetry in _exact_symmetries(workers, budget, states[:_CHECKS]):
        landed = labels.modes(images_of([symmetry], budget.layout, list(states[rows])))
        moves = np.zeros((count, count + 1))  # the last column is for UNLISTED
        np.add.at(moves, (modes[rows], landed), 1)
        mostly = (moves > _MOSTLY * moves.sum(axis=1, keepdims=True))[:, :-1]
        links |= mostly & mostly.T
    families = csgraph.connected_components(links, directed=False)[1]
    _, first, size = np.unique(families, return_index=True, return_counts=True)
    return np.where(size[families] > 1, first[families], UNLISTED)
