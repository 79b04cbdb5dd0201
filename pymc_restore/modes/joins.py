"""Which parts of the posterior are one mode: those that no barrier separates.

Parts are merged from the highest pass down, as in persistence-based clustering (Chazal, Guibas,
Oudot and Skraba, 2013). So a low plateau between two modes joins one of them, and not both.
"""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.component import Component
from pymc_restore.search.barrier import lowest_between

_NEIGHBOURS, _LINES = 4, 4  # of each part, and between two parts
_SLIGHT_DIP = 1.0  # in log density, below a typical state


class Part(NamedTuple):
    """A component of mu, its share of the mass, and some typical states with their densities."""

    component: Component
    mass: float
    states: Array
    logp: Array


def _pass_height(target: Target, one: Part, other: Part) -> float:
    """Return the height of the best of a few short lines between the two parts' higher states."""
    ends = [x.states[x.logp >= np.quantile(x.logp, 0.3)] for x in (one, other)]
    units = np.hypot(*(x.std(axis=0) for x in ends)) + 1e-300
    a, b = ((x - ends[0][0]) / units for x in ends)
    with np.errstate(all="ignore"):
        distances = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T
    rows = np.argsort(distances.min(axis=1))[:_LINES]
    return float(
        lowest_between(target, ends[0][rows], ends[1][distances[rows].argmin(axis=1)]).max()
    )


def join_parts(target: Target, parts: list[Part]) -> Array:
    """Number the groups of parts that are one mode, the heaviest first."""
    groups, summits = np.arange(len(parts)), np.array([np.median(x.logp) for x in parts])
    centres, sds = np.array(
        [(x.states.mean(axis=0), x.states.std(axis=0)) for x in parts]
    ).swapaxes(0, 1)
    pairs = set()
    for k in groups:
        with np.errstate(over="ignore"):
            distances = np.linalg.norm(
                (centres - centres[k]) / (np.hypot(sds, sds[k]) + 1e-300), axis=1
            )
        pairs |= {
            (min(j, k), max(j, k)) for j in np.argsort(distances)[: 1 + _NEIGHBOURS] if j != k
        }
    passes = sorted((-_pass_height(target, parts[j], parts[k]), j, k) for j, k in pairs)
    for depth, j, k in passes:
        low, high = sorted(groups[[j, k]], key=lambda group: summits[group])
        if -depth > summits[low] - _SLIGHT_DIP:
            groups[groups == low] = high
    masses = np.bincount(groups, [x.mass for x in parts], len(parts))
    return np.argsort(np.argsort(-masses, kind="stable"))[groups]
