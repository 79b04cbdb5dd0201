"""Check a draft of mu against states that were found without it, and look again where it fails."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.laplace import Surveyor
from pymc_restore.adapt.warmup import Stroll, move_walkers
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component, gaussian
from pymc_restore.mu.triangular.fit import smooth_table
from pymc_restore.tuning.discover.discovery import Discovery, best_kernel
from pymc_restore.tuning.discover.symmetry import find_symmetries, images_of
from pymc_restore.tuning.fit.draft import NOTABLE_MASS, Draft, Region, adopt
from pymc_restore.tuning.fit.importance import Round
from pymc_restore.tuning.fit.walk import Walk, walk

_UNREACHABLE = np.log(1000)  # p / mu over its mean, where mu fits well
_ORIGIN = -1  # a place to start from, but no evidence of mass
_MOST_RELAXED = 32
_RELAXING_MOVES = 12
_MOST_FRUITLESS = 3
_MOST_DISMISSED = 200


class Witnesses(NamedTuple):
    """States with their log densities, the mass that each stands for, and who found it.

    Finders are islands from zero up, the origin at -1, and climbs and copies below that.
    """

    states: Array
    logp: Array
    log_mass: Array
    finders: Array

    @classmethod
    def of(cls, workers: Workers, discovery: Discovery) -> "Witnesses":
        """Collect the particles, the ends of climbs that gave no peak, and the origin."""
        tops = np.vstack([discovery.origin, discovery.survey.summits])
        climbed = (
            tops,
            workers.evaluate(tops),
            np.full(len(tops), -np.inf),
            -1 - np.arange(len(tops)),
        )
        if (found := discovery.population) is None:
            return cls(*climbed)
        tempered = found.states, found.logp, found.log_mass, found.islands
        return cls(*map(np.concatenate, zip(tempered, climbed)))

    def with_copies(self, workers: Workers, budget: Budget, found: Walk) -> "Witnesses":
        """Add the copies of a walk's last state under any symmetry."""
        state, logp = found.sample.states[-1], found.logp[-1]
        symmetries = find_symmetries(workers, budget, state, logp, found.component.scale)
        copies = images_of(symmetries, budget.layout, [state])
        n, finder = len(copies), min(self.finders.min(initial=0), _ORIGIN) - 1
        more = copies, workers.evaluate(copies), np.full(n, -np.inf), np.full(n, finder)
        return Witnesses(*map(np.concatenate, zip(self, more)))

    def only(self, rows: Array) -> "Witnesses":
        """Return some of them."""
        return Witnesses(*(column[rows] for column in self))


class Judge:
    """Says which states a draft explains: those where p / mu is no higher than it usually gets."""

    def __init__(self, draft: Draft) -> None:
        parts, self.log_z = draft.parts + draft.dismissed[:_MOST_DISMISSED], draft.log_z
        weights = np.exp(np.maximum([part.log_mass - self.log_z for part in parts], -600))
        self._mixture = Mixture.of([part.component for part in parts], weights, draft.layout)
        self.owners = np.array([part.component.mode for part in parts])
        regions = [draft.regions[k] for k in np.flatnonzero(draft.masses > NOTABLE_MASS / 10)]
        walks = [region.walk for region in regions if region.walk]
        usual = [
            np.quantile(w.log_ratios, 0.99) + 2 * w.log_ratios.std() - w.log_mass for w in walks
        ]
        self._level = self.log_z + _UNREACHABLE + max([0.0, *usual])
        size = draft.layout.size - draft.layout.n_tables
        # A normal's log density is all but never this far below its peak.
        drop = size / 2 + 3 * np.sqrt(size / 2) + 2
        lowest = [
            r.walk.logp.min() - r.walk.logp.std() if r.walk else r.height - drop for r in regions
        ]
        self.lowest = min(lowest, default=-np.inf)

    def regions(self, states: Array, logp: Array) -> Array:
        """Return the region that explains each state, or -1."""
        parts = self._mixture.log_parts(states)
        return np.where(logp - log_sum(parts) < self._level, self.owners[parts.argmax(axis=1)], -1)

    def is_known(self, states: Array, logp: Array) -> bool:
        """Whether most of some states are explained."""
        return bool((self.regions(states, logp) >= 0).mean() > 0.7)


def _relax(
    workers: Workers, budget: Budget, draft: Draft, strays: Witnesses, rng: np.random.Generator
) -> Witnesses:
    """Let states settle. Those that were only on their way to a known region then arrive."""
    kind = best_kernel(workers, strays.states, compile_gradient=False)
    mixture = Mixture.of(draft.components, draft.weights, draft.layout)
    moves = _RELAXING_MOVES * budget.moves_to_forget(kind)
    stroll = Stroll(mixture, LocalKernel(kind, depth=4), spacing=moves, gain=3.0)
    trail = move_walkers(workers, stroll, strays.states, strays.logp, rng)
    return strays._replace(states=trail.states[:, 0], logp=trail.logp[:, 0])


def _first_shape(
    workers: Workers, budget: Budget, state: Array, logp: float, widths: Array
) -> Component:
    """Return independent coordinates around a state, with measured widths if they are few."""
    layout = budget.layout
    if budget.describes_peaks(workers.target.has_gradient):
        surveyor = Surveyor(workers.target, state, logp)
        peak = surveyor.peak(surveyor.rescale(np.diag(widths[layout.n_discrete :]))[0], False)
        return gaussian(
            state,
            np.clip(np.where(peak.widths > 0, peak.widths, 1.0), None, 1e6),
            None,
            peak.tables,
        )
    counts = (layout.upper - layout.lower + 1)[: layout.n_tables].astype(int)
    return gaussian(state, widths, None, [smooth_table(np.ones(n), 1, 1) for n in counts])


@dataclass(frozen=True)
class Coverage:
    """A draft with the regions that witnesses led to. It has `lost` mass if some are left over."""

    draft: Draft
    witnesses: Witnesses
    lost: bool


def _credible(judge: Judge, witnesses: Witnesses, explained: Array) -> Array:
    """Say which states may stand for notable mass, by their weight or by their height.

    Hasty tempering makes all weights too low, so they are also set against each other.
    """
    weights = witnesses.log_mass[explained & np.isfinite(witnesses.log_mass)]
    usual = min(
        judge.log_z - np.log(len(explained)), np.median(weights) if weights.size else np.inf
    )
    return (witnesses.log_mass > usual - 1) | (witnesses.logp > judge.lowest)


def cover(
    workers: Workers,
    budget: Budget,
    draft: Draft,
    witnesses: Witnesses,
    widths: Array,
    rng: np.random.Generator,
) -> Coverage:
    """Walk from unexplained witnesses, until none is credible or the walks run out."""
    fruitless = 0
    while fruitless < _MOST_FRUITLESS and len(witnesses.logp):
        judge = Judge(draft) if draft.parts else None
        leads = np.arange(len(witnesses.logp))
        if judge:
            unexplained = judge.regions(witnesses.states, witnesses.logp) < 0
            strays = np.flatnonzero(unexplained & (witnesses.finders != _ORIGIN))
            leads = rng.permutation(strays)[:_MOST_RELAXED]
            if not leads.size:
                break
            settled = _relax(workers, budget, draft, witnesses.only(leads), rng)
            witnesses = Witnesses(*map(np.copy, witnesses))
            witnesses.states[leads], witnesses.logp[leads] = settled[:2]
            explained = judge.regions(witnesses.states, witnesses.logp) >= 0
            leads = leads[(~explained & _credible(judge, witnesses, explained))[leads]]
            budget.report(
                "checking", draft.walks / budget.walks, f"{leads.size} unexplained states"
            )
            if not leads.size:
                break
            if draft.walks >= budget.walks:
                return Coverage(draft, witnesses, lost=True)
        # The highest first, but climbs last: with many latents their tops are far from the mass.
        lead = leads[np.lexsort((witnesses.logp[leads], witnesses.finders[leads] >= _ORIGIN))[-1]]
        state, logp = witnesses.states[lead], float(witnesses.logp[lead])
        witnesses = witnesses.only(np.arange(len(witnesses.logp)) != lead)
        shape = replace(_first_shape(workers, budget, state, logp, widths), mode=len(draft.regions))
        known = [judge.is_known] if judge else []
        found = walk(workers, budget, shape, np.tile(state, (LANES, 1)), rng, *known)
        if found:
            witnesses = witnesses.with_copies(workers, budget, found)
            draft = replace(
                draft, regions=(*draft.regions, Region(state, logp, False, sightings=1))
            )
            draft = adopt(draft, found, workers.evaluate)
        fruitless += not found or draft.masses[-1] < NOTABLE_MASS / 10
    if draft.parts:  # the strays have had their chance
        witnesses = witnesses.only(Judge(draft).regions(witnesses.states, witnesses.logp) >= 0)
    return Coverage(draft, witnesses, lost=False)


def count_sightings(draft: Draft, witnesses: Witnesses) -> Draft:
    """Credit each region with the independent finders whose states it explains."""
    owners = Judge(draft).regions(witnesses.states, witnesses.logp)
    regions = [
        replace(region, sightings=region.sightings + np.unique(witnesses.finders[owners == k]).size)
        for k, region in enumerate(draft.regions)
    ]
    return replace(draft, regions=tuple(regions))


def find_gap(
    draft: Draft, rounds: list[Round], rng: np.random.Generator
) -> tuple[Component, Array] | None:
    """Return states where a round saw mass that the draft misses, and the nearest component."""
    judge = Judge(draft)
    for seen in rounds:
        missed = seen.weights * (judge.regions(seen.states, seen.logp) < 0)
        if missed.sum() > NOTABLE_MASS * np.exp(min(judge.log_z - seen.log_z, 50)):
            states = seen.states[rng.choice(len(missed), LANES, p=missed / missed.sum())]
            parts = Mixture.of(draft.components, draft.weights, draft.layout).log_parts(states[:1])
            return draft.components[parts.argmax()], states
    return None
