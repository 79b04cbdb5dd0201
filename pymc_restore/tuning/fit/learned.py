"""What is known of a target before any rate is chosen, and what may be wrong with it."""

from dataclasses import dataclass

import numpy as np

from pymc_restore.adapt.budget import CLOSING_CALLS, Budget
from pymc_restore.backends.numba.density import INFINITIES
from pymc_restore.backends.pymc.fingerprint import Fingerprint
from pymc_restore.backends.pymc.model import Target, evaluate, infinite_density
from pymc_restore.core.arrays import Array
from pymc_restore.driver.plan import Modes
from pymc_restore.flags import Flag
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture
from pymc_restore.tuning.discover.discovery import Discovery
from pymc_restore.tuning.fit.draft import Draft
from pymc_restore.tuning.fit.explore import Exploration
from pymc_restore.tuning.fit.importance import Round, fits_well

VISIBLE_MASS = 1e-3
_LISTED_MASS = 1e-4
_RARE_INTEGER_MASS = 0.2  # integers have countless local peaks, and the tables cover most of them
_MUCH_OF_THE_PRIOR = 0.2
_EXCELLENT = 0.88  # an efficiency


@dataclass(frozen=True)
class Learned:
    """The results of the first two stages, with mu as compiled code uses it."""

    discovery: Discovery
    exploration: Exploration
    mixture: Mixture
    modes: Modes
    fingerprint: Fingerprint
    flags: int

    def resample(self, rng: np.random.Generator, n: int) -> Array:
        """Return states that follow the posterior, roughly."""
        sample = self.exploration.sample
        return sample.states[rng.choice(len(sample.states), n, p=sample.weights)]


def _is_unfinished(discovery: Discovery, exploration: Exploration) -> bool:
    """By Good and Turing's argument, modes that were met once stand for those never met."""
    draft = exploration.draft
    listed = [(r, m) for r, m in zip(draft.regions, draft.masses) if m > _LISTED_MASS]
    rare = sum(m for r, m in listed if (r.is_top or r.walk) and r.hits + r.sightings < 2)
    if len(listed) < 2 or exploration.lost:
        return exploration.lost
    if draft.layout.n_discrete:
        return rare > _RARE_INTEGER_MASS
    return rare > VISIBLE_MASS or (discovery.survey.cut_short and len(listed) > 4)


def _has_nans(target: Target, mixture: Mixture, result: Round) -> bool:
    """Whether a visible share of a round failed where the mass is. Raise if that was +inf."""
    near = result.failed[mixture.in_bulk(result.failed)]
    if len(near) < 3 + VISIBLE_MASS * len(result.states):
        return False
    for state in near[:20]:
        density = target.density()
        evaluate(target.layout, density, state[None])
        if density.counts[INFINITIES]:
            raise infinite_density(target.layout, state)
    return True


def list_modes(draft: Draft) -> Modes:
    """Return the regions that have notable mass, the heaviest first."""
    order = [k for k in np.argsort(-draft.masses, kind="stable") if draft.masses[k] > _LISTED_MASS]
    regions = [draft.regions[k] for k in order]
    flat = draft.layout.to_flat(np.array([region.centre for region in regions]))
    return Modes(flat, draft.masses[order], np.array([region.hits for region in regions]))


def conclude(
    target: Target,
    budget: Budget,
    discovery: Discovery,
    exploration: Exploration,
    rng: np.random.Generator,
) -> Learned:
    """Freeze mu, list the modes, and raise the flags."""
    layout, result, draft = target.layout, exploration.round, exploration.draft
    # A fit that is less than excellent has pockets of high weight, which heavier tails fill in.
    tail_share = TAIL_SHARE * (1 if result.efficiency > _EXCELLENT else 3)
    mixture = Mixture.of(exploration.components, exploration.weights, layout, tail_share)
    flags = Flag.SEARCH_UNFINISHED * bool(_is_unfinished(discovery, exploration))
    nans = True
    with (
        budget.optional(Flag.CUT_CHECKS, budget.meter.left - CLOSING_CALLS),
        target.folded(discovery.fold),
    ):
        nans = _has_nans(target, mixture, result)
    flags |= Flag.NAN_IN_SEARCH * (nans and discovery.nan_share > _MUCH_OF_THE_PRIOR)
    # Local moves can find a gap, but where mu seems to fit they are few.
    flags |= Flag.UNSETTLED * (
        exploration.has_gap if fits_well(result) else not exploration.settled
    )
    probes = discovery.fold.unfold(np.vstack([mixture.draw(rng, 6), discovery.origin]))
    fingerprint = Fingerprint(layout.signature, probes, target.evaluate(probes))
    return Learned(discovery, exploration, mixture, list_modes(draft), fingerprint, int(flags))
