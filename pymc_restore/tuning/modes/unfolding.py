"""The modes of a whole posterior, from a fit to its fold."""

import itertools
from dataclasses import replace

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import fit_normal
from pymc_restore.symmetry.families import Angles
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.fit.draft import Draft, Part, Region

_DRAWS = 300


def unwrapped(fold: Fold, states: Array) -> Array:
    """Return folded states with their angles as the model has them."""
    return Fold(tuple(x for x in fold.families if isinstance(x, Angles))).unfold(states)


def spread_draft(fold: Fold, draft: Draft, rng: np.random.Generator) -> Draft:
    """Return a normal for every copy of every part, which is enough to tell the modes apart."""
    if len(fold.continuous.families) == len(fold.families):
        return draft
    layout, parts, regions = draft.layout, list[Part](), list[Region]()
    draws = np.vstack([Mixture.single(c, layout).draw(rng, _DRAWS) for c in draft.components])
    originals = unwrapped(fold, np.vstack([draws, *(region.centre for region in draft.regions)]))
    for elements in itertools.product(*(family.elements() for family in fold.families)):
        copies = originals
        for family, element in zip(fold.families, elements):
            copies = family.act(element, copies)
        for part, own in zip(draft.parts, np.split(copies[: len(draws)], len(draft.parts))):
            normal = replace(fit_normal(own, layout), mode=len(regions) + part.component.mode)
            parts.append(Part(normal, part.log_mass - np.log(fold.order)))
        regions += [
            Region(centre, region.height, region.is_top, -(-region.hits // fold.order))
            for region, centre in zip(draft.regions, copies[len(draws) :])
        ]
    return Draft(layout, tuple(parts), tuple(regions))
