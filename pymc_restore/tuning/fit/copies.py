"""Learn the copies of a region from one walk, by carrying its draws across a symmetry."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_restore.core.workers import Workers
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import fit_component
from pymc_restore.tuning.discover.symmetry import Symmetry, images_of
from pymc_restore.tuning.fit.draft import Draft, adopt
from pymc_restore.tuning.fit.gradients import match_gradients
from pymc_restore.tuning.fit.walk import Walk

_MOST_DRAWS = 3000
_SAME_PLACE = 0.5  # in sds of the walk
_SAME_SHAPE = 0.3  # an sd of the change in log density


def carry(
    workers: Workers, walk: Walk, symmetry: Symmetry, mode: int, rng: np.random.Generator
) -> Walk | None:
    """Return the walk's image as one of region `mode`, or None if the density differs there."""
    layout, every = workers.target.layout, len(walk.logp) // _MOST_DRAWS + 1
    states = images_of([symmetry], layout, list(walk.sample.states[::every]))
    logp = workers.evaluate(states)
    changes = logp - walk.logp[::every]
    if not (np.isfinite(changes).all() and changes.std() < _SAME_SHAPE):
        return None
    weights, independence = np.full(len(logp), 1 / len(logp)), walk.sample.independence * every
    sample = walk.sample._replace(states=states, weights=weights, independence=min(independence, 1))
    match = match_gradients(workers, sample, None, rng) if walk.from_gradients else None
    component = replace(match.component if match else fit_component(sample, layout), mode=mode)
    log_ratios = logp - Mixture.single(component, layout).logpdf(states)
    fitted = dict(sample=sample, logp=logp, component=component, log_ratios=log_ratios)
    return replace(walk, **fitted, log_mass=walk.log_mass + changes.mean(), calls=0)


def adopt_with_copies(
    workers: Workers,
    draft: Draft,
    walk: Walk,
    symmetries: Sequence[Symmetry],
    rng: np.random.Generator,
) -> Draft:
    """Adopt a walk, and its images for the tops that are copies of its own."""
    draft, walks = adopt(draft, walk, workers.evaluate), [walk]
    done = {walk.component.mode}
    for source in walks:  # grows as it goes
        origin = draft.regions[source.component.mode]
        for symmetry in symmetries if origin.is_top else ():
            image = symmetry.image(draft.layout, origin.centre)
            gaps = [
                np.abs((r.centre - image) / source.component.scale).max() for r in draft.regions
            ]
            mode = int(np.argmin(gaps))
            if gaps[mode] > _SAME_PLACE or mode in done or not draft.masses[mode]:
                continue
            done.add(mode)
            if copied := carry(workers, source, symmetry, mode, rng):
                draft = adopt(draft, copied, workers.evaluate)
                walks.append(copied)
    return draft
