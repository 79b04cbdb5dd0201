"""From the regions of a fit to modes: join those that overlap, and cut those that have a gap."""

import numpy as np
from scipy import special

from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.laplace import Peak
from pymc_restore.adapt.valleys import find_valley
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.driver.plan import Modes
from pymc_restore.flags import Flag
from pymc_restore.modes.copies import find_copies
from pymc_restore.modes.joins import join_regions, typical_states
from pymc_restore.modes.labels import CUT, UNLISTED, Labels
from pymc_restore.mu.mixture import Mixture
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.fit.draft import Draft
from pymc_restore.tuning.fit.learned import Learned, list_modes
from pymc_restore.tuning.modes.unfolding import spread_draft, unwrapped

_MOST_DRAWS = 3000
_MOST_COPIES = 300  # of all the modes of a fold together
_PEAK_CANDIDATES = 16
_ROUNDING = 1e-9
_WATCHED = 40  # reals in which to look for gaps. Small variables come first, and govern the rest.


def _joined(draft: Draft, rng: np.random.Generator) -> tuple[Modes, Labels, Array]:
    """Return the listed regions with those that overlap joined, and some states of each."""
    listed = list_modes(draft)
    count, mixture, owners = len(listed.mass), None, np.zeros(1, int)
    groups, states = owners, np.empty((0, draft.layout.size))
    if count > 1:
        regions = np.argsort(-draft.masses, kind="stable")[:count]
        # Weighed by mass alone: mu gives the light components more than their due.
        whole = Mixture.of(
            draft.components, special.softmax(draft.log_masses) + 1e-300, draft.layout
        )
        typical, owned = typical_states(draft, regions, rng), draft.owners[:, None] == regions
        groups, states = join_regions(whole, owned, typical, listed.mass), np.vstack([*typical])
        if groups.any():
            mixture = whole
            owners = np.where(owned.any(axis=1), groups[owned.argmax(axis=1)], UNLISTED)
    first = np.unique(groups, return_index=True)[1]
    hits = np.bincount(groups, listed.hits).astype(int)
    modes = Modes(listed.flat[first], np.bincount(groups, listed.mass), hits)
    return modes, Labels(mixture, owners, np.empty(0, CUT), np.full(first.size, UNLISTED)), states


def _independent_draws(learned: Learned, rng: np.random.Generator) -> Array:
    """Resample no more states than they are worth, since repeats would look like peaks."""
    sample = learned.exploration.sample
    n = int(np.clip(sample.n_effective, 1, _MOST_DRAWS))
    rows = np.searchsorted(np.cumsum(sample.weights)[:-1], (np.arange(n) + rng.random()) / n)
    return sample.states[rows]


def _cut(
    workers: Workers, peaks: list[Peak], modes: Modes, labels: Labels, draws: Array, fold: Fold
) -> tuple[Modes, Labels]:
    """Divide each mode at every gap in its draws. The side with its peak keeps its number."""
    layout = workers.target.layout
    # The two ends of an angle's range are one place.
    unbounded = np.isinf(layout.upper - layout.lower) | (np.arange(layout.size) < layout.n_discrete)
    unbounded[fold.angles] = False
    # A frame sets some coordinates to zero, and gaps in their rounding errors mean nothing.
    framed = labels.frame.fold(draws)
    unbounded &= np.ptp(framed, axis=0) >= _ROUNDING * np.ptp(draws, axis=0)
    watched = layout.n_tables + np.flatnonzero(unbounded[layout.n_tables :])[:_WATCHED]
    tops = np.array([peak.centre for peak in peaks]).reshape(-1, layout.size)
    flat, mass, hits = map(list, modes)
    mode, found = 0, labels.modes(draws)
    while mode < len(mass):
        own = framed[found == mode]
        if (valley := find_valley(own[:, watched])) is None:
            mode += 1
            continue
        coordinate, level, new = watched[valley[0]], valley[1], len(mass)
        side = 1 if flat[mode][layout.order[coordinate]] < level else -1
        cuts = np.append(labels.cuts, np.array((mode, coordinate, level, side, new), CUT))
        labels = labels._replace(cuts=cuts, copy_of=np.full(new + 1, UNLISTED))
        found, moved = labels.modes(draws), np.flatnonzero(labels.modes(tops) == new)
        beyond = framed[found == new]
        places = np.vstack([tops[moved], beyond[:_PEAK_CANDIDATES]])
        flat.append(layout.to_flat(places[np.fmax(workers.evaluate(places), -np.inf).argmax()]))
        mass.append(mass[mode] * len(beyond) / len(own))
        hits.append(min(sum(peaks[k].hits for k in moved), hits[mode]))
        mass[mode], hits[mode] = mass[mode] - mass[new], hits[mode] - hits[new]
    return Modes(*map(np.array, (flat, mass, hits))), labels


def unlisted_modes(learned: Learned) -> tuple[Modes, Labels]:
    """Return the regions that tuning knew, and labels that put no state in any."""
    layout, modes = learned.exploration.draft.layout, learned.modes
    states = unwrapped(learned.discovery.fold, modes.flat[:, layout.order])
    return modes._replace(flat=layout.to_flat(states)), Labels.of_none()


def group_modes(workers: Workers, budget: Budget, learned: Learned) -> tuple[Modes, Labels]:
    """Return the modes, and a way to label states. The first keeps the heaviest region's peak."""
    rng = np.random.default_rng(0)  # of its own, so that the draws owe nothing to the labels
    draft, fold, peaks = (
        learned.exploration.draft,
        learned.discovery.fold,
        learned.discovery.survey.peaks,
    )
    if fold.order > 1 and fold.order * len(learned.modes.mass) > _MOST_COPIES:
        return unlisted_modes(learned)
    modes, labels, states = _joined(spread_draft(fold, draft, rng), rng)
    labels = labels._replace(frame=fold.continuous)
    draws = _independent_draws(learned, rng)
    if fold:
        draws, peaks = fold.unfold(draws), []
    with budget.optional(Flag.CUT_CHECKS):
        modes, labels = _cut(workers, peaks, modes, labels, draws, fold)
        if len(modes.mass) > 1:
            states = np.vstack([rng.permutation(labels.frame.fold(draws)), states])
            labels = labels._replace(copy_of=find_copies(workers, budget, labels, states))
    return modes, labels
