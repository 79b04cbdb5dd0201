"""From the regions of a fit to the modes that users see, and the copies among those."""

import numpy as np
from scipy import sparse, special

from pymc_restore._jit import Array
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.tuning.budget import Budget
from pymc_restore.tuning.discover.symmetry import find_symmetries, images_of
from pymc_restore.tuning.fit.learned import Learned
from pymc_restore.tuning.labels import UNLISTED, Labels
from pymc_restore.tuning.plan import Modes
from pymc_restore.workers import Workers

_DRAWS = 64  # of each region or mode
# The share of a region that another claims. Two equal normals reach it at 2.5 sds apart.
_OVERLAP = 0.16
_SYMMETRY_CHECKS = 4
_ROUNDING = 1e4  # times the precision of a float, in a log density
_MOSTLY = 0.8  # of a mode's mirrored draws must land in one mode, for that to be its copy


def _connected(links: Array) -> Array:
    """Number the groups that some links join, in the order of their first members."""
    return sparse.csgraph.connected_components(sparse.csr_array(links), directed=False)[1]


def _typical(learned: Learned, mixture: Mixture, regions: Array, rng: np.random.Generator) -> Array:
    """Return states of each region: a walk's if it had one, since they owe nothing to the fit."""
    draft, states = learned.exploration.draft, []
    for region in regions:
        if walk := draft.regions[region].walk:
            states.append(rng.choice(walk.sample.states, _DRAWS))
        else:
            own = np.flatnonzero(draft.owners == region)
            parts = [draft.components[k] for k in own]
            states.append(Mixture.of(parts, mixture.weights[own], draft.layout).draw(rng, _DRAWS))
    return np.array(states)


def _copies(workers: Workers, budget: Budget, labels: Labels, states: Array) -> Array:
    """Find the modes that map onto each other, under symmetries that keep the density exactly."""
    layout, count = budget.layout, len(labels.copy_of)
    modes = labels.modes(states)
    logp = workers.evaluate(probes := states[:: len(states) // _SYMMETRY_CHECKS])
    probes, logp = probes[np.isfinite(logp)], logp[np.isfinite(logp)]
    if not logp.size:
        return labels.copy_of
    tolerance = min(_ROUNDING * workers.target.precision * (1 + np.abs(logp).max()), 0.01)
    links = np.zeros((count, count), bool)
    for symmetry in find_symmetries(workers, budget, probes[0], logp[0], np.zeros(layout.size)):
        mirrored = workers.evaluate(images_of([symmetry], layout, list(probes)))
        if (np.abs(mirrored - logp) <= tolerance).all():
            moves = np.zeros((count + 1, count + 1))  # the last row and column are for UNLISTED
            np.add.at(moves, (modes, labels.modes(images_of([symmetry], layout, list(states)))), 1)
            mostly = (moves > _MOSTLY * moves.sum(axis=1, keepdims=True))[:-1, :-1]
            links |= mostly & mostly.T
    _, first, family, size = np.unique(_connected(links), True, True, True)
    return np.where(size[family] > 1, first[family], UNLISTED)


def group_modes(workers: Workers, budget: Budget, learned: Learned) -> tuple[Modes, Labels]:
    """Join the listed regions that overlap, and return the modes with a way to label states."""
    draft, listed = learned.exploration.draft, learned.modes
    count, rng = len(listed.mass), np.random.default_rng(0)
    if count == 1:
        return listed, Labels(None, np.zeros(1, int), np.array([UNLISTED]))
    regions = np.argsort(-draft.masses, kind="stable")[:count]
    # Weighed by mass alone: mu gives the light components more than their due.
    masses = np.exp(draft.log_masses - draft.log_z) + 1e-300
    mixture = Mixture.of(draft.components, masses, draft.layout)
    states = _typical(learned, mixture, regions, rng).reshape(count * _DRAWS, -1)
    owned = draft.owners[:, None] == regions
    shares = special.softmax(np.fmax(mixture.log_parts(states), -1e300), axis=1) @ owned
    shared = shares.reshape(count, _DRAWS, count).mean(axis=1)
    groups = _connected(shared > _OVERLAP)
    first = np.unique(groups, return_index=True)[1]
    hits = np.bincount(groups, listed.hits).astype(int)
    modes = Modes(listed.flat[first], np.bincount(groups, listed.mass), hits)
    owners = np.where(owned.any(axis=1), groups[owned.argmax(axis=1)], UNLISTED)
    if first.size == 1:
        return modes, Labels(None, np.zeros(1, int), np.array([UNLISTED]))
    labels = Labels(mixture, owners, np.full(first.size, UNLISTED))
    return modes, labels._replace(copy_of=_copies(workers, budget, labels, states))
