"""Modes that are copies of each other, under a relabelling or a change of sign."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target
from pymc_restore.modes.joins import Part
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.mu.mixture import log_sum
from pymc_restore.mu.triangular.fit import fit_normal
from pymc_restore.symmetry.families import Angles
from pymc_restore.symmetry.group import Symmetry
from pymc_restore.symmetry.guess import holds

_DRAWS = 32  # of each mode
_MOSTLY = 0.7  # of a mode's mirrored draws must land in one mode, for that to be its copy


def all_copies(
    target: Target, symmetry: Symmetry, frame: Symmetry, mass: float, states: Array
) -> Iterator[Part]:
    """Yield a normal for each copy of a reduced mode, but for those that a `frame` makes one."""
    found, families = [], [x for x in symmetry.families if x not in frame.families]
    for elements in itertools.product(*(family.elements() for family in families)):
        copies = symmetry.copies_of(states)
        for family, element in zip(families, elements):
            copies = family.act(element, copies)
        copies = frame.relabellings.canonical(copies)
        some = copies[:: len(copies) // _DRAWS + 1]
        found.append(
            (fit_normal(copies, target.layout), some, np.fmax(target.evaluate(some), -1e30))
        )
    heights = np.array([logp for *_, logp in found]).T
    shares = np.exp(heights - log_sum(heights)[:, None]).mean(axis=0)
    return (
        Part(normal, mass * share, some, logp) for (normal, some, logp), share in zip(found, shares)
    )


def find_copies(target: Target, guessed: Symmetry, labels: Labels, states: Array) -> Array:
    """Return `Labels.copy_of`, given the model's states from every mode, in a random order."""
    count, modes = len(labels.copy_of), labels.modes(states)
    rows = np.concatenate([np.flatnonzero(modes == mode)[:_DRAWS] for mode in range(count)])
    links, checked = np.zeros((count, count), bool), states[:4].copy()
    checked[:, np.flatnonzero(target.layout.whitened)] = 0.0  # only their mean goes along
    for family in guessed.families:
        if isinstance(family, Angles) or not holds(
            target, family, checked, target.evaluate(checked), True
        ):
            continue
        for images in family.neighbours(states[rows]):
            moves = np.zeros((count, count + 1))  # the last column is for UNLISTED
            np.add.at(moves, (modes[rows], labels.modes(images)), 1)
            mostly = (moves > _MOSTLY * moves.sum(axis=1, keepdims=True))[:, :-1]
            links |= mostly & mostly.T
    families = csgraph.connected_components(links, directed=False)[1]
    _, first, size = np.unique(families, return_index=True, return_counts=True)
    return np.where(size[families] > 1, first[families], UNLISTED)
