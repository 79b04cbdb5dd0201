"""The second stage of tuning: from what was discovered to a regeneration distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.tuning.discover.discovery import Discovery
from pymc_restore.tuning.fit.draft import Draft, adopt, revive, reweigh
from pymc_restore.tuning.fit.importance import RELIABLE, Round
from pymc_restore.tuning.fit.refine import refine
from pymc_restore.tuning.fit.walk import walk
from pymc_restore.tuning.fit.witnesses import Coverage, Witnesses, count_sightings, cover, find_gap

_MOST_LOOKS = 4
_PEAKS_OF_A_CROWD = 8  # if they are not all one region, no number of components would do


@dataclass(frozen=True)
class Exploration:
    """The components and weights of mu, the last round from it, and the draft weighed by that.

    It has `lost` mass if there are more regions than it could take in, and `has_gap` if a round
    saw mass that it would hardly ever reach.
    """

    components: list[Component]
    weights: Array
    round: Round
    draft: Draft
    lost: bool
    has_gap: bool

    @property
    def log_z(self) -> float:
        """The best estimate of the log evidence."""
        return self.round.log_z if self.round.effective() > RELIABLE else self.draft.log_z

    @property
    def settled(self) -> bool:
        """Whether the heaviest region's walk, if it had one, had stopped reaching new places."""
        found = self.draft.regions[self.draft.masses.argmax()].walk
        return found is None or found.settled

    @property
    def mixed(self) -> bool:
        """Whether the heaviest region's walk, if it had one, got round it."""
        found = self.draft.regions[self.draft.masses.argmax()].walk
        return found is None or found.mixed

    @cached_property
    def sample(self) -> Sample:
        """Draws that follow the posterior, roughly."""
        walked = [
            (r.walk.sample, m)
            for r, m in zip(self.draft.regions, self.draft.masses)
            if r.walk and m
        ]
        if self.round.effective() > RELIABLE or not walked:
            return self.round.sample()
        weights = np.concatenate([sample.weights * mass for sample, mass in walked])
        states = np.vstack([sample.states for sample, _ in walked])
        return Sample(states, weights / weights.sum(), walked[0][0].independence)


def explore(
    workers: Workers, budget: Budget, discovery: Discovery, rng: np.random.Generator
) -> Exploration:
    """Refine a draft and check it against everything that was seen, until it passes."""
    survey, population = discovery.survey, discovery.population
    draft = Draft.of(survey.peaks, budget.layout, _PEAKS_OF_A_CROWD if survey.crowded else None)
    witnesses, result = Witnesses.of(workers, discovery), None
    widths = population.widths if population else discovery.reference.scale
    rounds: list[Round] = []
    for look in range(_MOST_LOOKS):
        far = not look and budget.native
        # Once mu is usable, patches mend it for less than more walks would.
        usable = result is not None and result.round.effective() > RELIABLE
        ways = far, survey.symmetries, not (usable and budget.patches_from_states)
        refined = refine(workers, budget, draft, rng, *ways) if draft.parts else None
        if refined is None and result:
            break
        if refined is None:
            draft = replace(draft, parts=())
        else:
            draft, rounds = reweigh(refined.draft, refined.round), rounds or [refined.first]
        # Walks that cover a crowd of peaks as one region would have absorbed most of them.
        crowd = survey.crowded and np.count_nonzero(draft.masses) > _PEAKS_OF_A_CROWD / 3
        if refined and (refined.hopeless or crowd):
            mu = refined.draft.components, refined.draft.weights
            return Exploration(*mu, refined.round, draft, lost=True, has_gap=False)
        # Tables, not components, cover the countless tops that integers have.
        restored = revive(draft) if draft.parts and not budget.layout.n_discrete else draft
        coverage = Coverage(restored, witnesses, lost=False)
        with budget.optional(Flag.CUT_CHECKS, None if refined else budget.search_calls):
            coverage = cover(workers, budget, restored, witnesses, widths, rng)
        if budget.cuts and not coverage.draft.parts:
            coverage = replace(coverage, draft=Draft.of([discovery.guess], budget.layout))
        witnesses = coverage.witnesses
        news = coverage.draft.walks > draft.walks or restored is not draft
        if refined:
            gap = None if news else find_gap(draft, [*rounds, refined.round], rng)
            lost = coverage.lost or (news and coverage.draft.log_z > draft.log_z + 0.01)
            mu = refined.draft.components, refined.draft.weights
            result = Exploration(
                *mu, refined.round, count_sightings(draft, witnesses), lost, bool(gap)
            )
            if coverage.lost or not (news or gap):
                break
            with budget.optional(Flag.CUT_CHECKS):
                if gap and (found := walk(workers, budget, *gap, rng)):
                    coverage = replace(coverage, draft=adopt(draft, found, workers.evaluate))
        draft = coverage.draft
    if result is None and budget.cuts:
        raise OutOfCalls
    if result is None:
        raise RestoreError(
            "No distribution could be fitted that lands where the density is positive. The "
            "posterior may lie on a surface: remove equality constraints by reparametrising."
        )
    return result
