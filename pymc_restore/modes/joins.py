"""Which regions of a fit are parts of one mode."""

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from pymc_restore.core.arrays import Array
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.tuning.fit.draft import Draft

_FEWEST_DRAWS, _MOST_DRAWS, _ALL_DRAWS = 32, 256, 8000  # of each region, and of all together
_CLAIMED = 0.4  # a region is part of another that explains this share of its draws
_BORDER = 0.2  # a state is between two regions if each explains this much of it
_SLIGHT_DIP = 0.3  # in log density; two equal normals dip more once they are about 3 sds apart
_TOUCHING = 3  # states on a border


def typical_states(draft: Draft, regions: Array, rng: np.random.Generator) -> Array:
    """Return states with axes (region, draw): a walk's if any, as they owe nothing to the fit."""
    n, states = int(np.clip(_ALL_DRAWS // len(regions), _FEWEST_DRAWS, _MOST_DRAWS)), []
    for region in regions:
        if walk := draft.regions[region].walk:
            states.append(rng.choice(walk.sample.states, n))
        else:
            own = np.flatnonzero(draft.owners == region)
            parts = [draft.parts[k].component for k in own]
            weights = special.softmax(draft.log_masses[own]) + 1e-300
            states.append(Mixture.of(parts, weights, draft.layout).draw(rng, n))
    return np.array(states)


def _touching(shares: Array, heights: Array) -> Array:
    """Say which regions meet with hardly a dip in the density, as the arcs of a ring do."""
    usual, counts = np.median(heights, axis=1), []
    for region, (own, height) in enumerate(zip(shares, heights)):
        between = (own > _BORDER) & (own[:, [region]] > _BORDER)
        high = height[:, None] > np.maximum(usual, usual[region]) - _SLIGHT_DIP
        counts.append((between & high).sum(axis=0))
    return np.add(counts, np.transpose(counts)) >= _TOUCHING


def join_regions(mixture: Mixture, owned: Array, states: Array, masses: Array) -> Array:
    """Number the groups of regions, in the order of their first members.

    `owned` says which region has each component, and `states` are typical of each region.
    """
    shares, heights = np.empty((*states.shape[:2], len(masses))), np.empty(states.shape[:2])
    for region, own in enumerate(states):
        parts = np.fmax(mixture.log_parts(own), -1e300)
        shares[region], heights[region] = special.softmax(parts, axis=1) @ owned, log_sum(parts)
    groups = csgraph.connected_components(_touching(shares, heights), directed=False)[1]
    claims = shares.mean(axis=1)
    while True:
        members = (groups[:, None] == np.unique(groups)).astype(float)
        shared = (members.T * masses) @ claims @ members / (masses @ members)[:, None]
        np.fill_diagonal(shared, 0)
        # Only its chief claimant, so that a light region between two modes does not fuse them.
        links = (shared > _CLAIMED) & (shared == shared.max(axis=1, keepdims=True))
        if not links.any():
            return groups
        groups = csgraph.connected_components(links, directed=False)[1][groups]
