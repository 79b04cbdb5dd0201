"""Mu in the making, and the ways to change it. Each gives a new draft."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pymc_restore.adapt.laplace import Peak
from pymc_restore.backends.pymc.prior import snap
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample, enough_to_fit, fit_component, split_component
from pymc_restore.tuning.fit.importance import RELIABLE, Round
from pymc_restore.tuning.fit.plateau import find_plateaus
from pymc_restore.tuning.fit.walk import Walk

NOTABLE_MASS = 0.005
_WORTH_A_PART = 18.0  # log mass below the heaviest; a normal approximation can be that wrong
_NEGLIGIBLE = 1e-5
_THIN = np.log(10)  # p / mu over its mean
_EVEN_SHARE = 0.01  # of the weight, in case a small part is underrated
_MOST_PLATEAUS = 6
_MOST_SPLITS = 12
_LARGEST_SPLIT = 30  # in more dimensions a second component gains little for its noise
_LARGEST_REFIT = 64  # beyond it, weighted draws are too few to improve on any fit
_SPLIT_ABOVE = 0.8  # an sd of log(p / component)


@dataclass(frozen=True)
class Part:
    """A component with its mass. `support` is the effective number of draws behind its fit."""

    component: Component
    log_mass: float
    support: float = 0.0
    splittable: bool = True
    on_plateau: bool = False  # a peak that outlives any walk
    revived: bool = False  # so does one that a walk absorbed and a refit then lost


@dataclass(frozen=True)
class Region:
    """A mode of the target. `centre` is its peak if `is_top`, and else just a high point of it."""

    centre: Array
    height: float
    is_top: bool
    hits: int = 0  # climbs that reached it
    sightings: int = 0  # other independent finds
    walk: Walk | None = None
    walks: int = 0


@dataclass(frozen=True)
class Draft:
    """Parts, and the regions that `Component.mode` indexes.

    `dismissed` parts proved too light to keep, and `absorbed` ones were tops that a walk covered.
    """

    layout: Layout
    parts: tuple[Part, ...] = ()
    regions: tuple[Region, ...] = ()
    dismissed: tuple[Part, ...] = ()
    absorbed: tuple[Part, ...] = ()
    splits_left: int = _MOST_SPLITS

    @classmethod
    def of(cls, peaks: list[Peak], layout: Layout, most: int | None = None) -> "Draft":
        """Start from the normal approximations of the `most` heaviest peaks."""
        peaks = sorted(peaks, key=lambda peak: -peak.log_mass)[:most]
        parts = [Part(peak.component(mode), peak.log_mass) for mode, peak in enumerate(peaks)]
        heavy = sum(part.log_mass > parts[0].log_mass - _WORTH_A_PART for part in parts)
        regions = [Region(p.centre, p.height, p.converged, p.hits, p.sightings) for p in peaks]
        return cls(layout, tuple(parts[:heavy]), tuple(regions), tuple(parts[heavy:]))

    @property
    def components(self) -> list[Component]:
        """The parts' components."""
        return [part.component for part in self.parts]

    @property
    def log_masses(self) -> Array:
        """The parts' log masses."""
        return np.array([part.log_mass for part in self.parts])

    @property
    def log_z(self) -> float:
        """Log of all the mass."""
        return float(log_sum(self.log_masses))

    @property
    def weights(self) -> Array:
        """The weights of the components in mu."""
        shares = np.exp(self.log_masses - self.log_z)
        return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(self.parts)

    @property
    def owners(self) -> Array:
        """Each part's region."""
        return np.array([part.component.mode for part in self.parts], dtype=int)

    @property
    def masses(self) -> Array:
        """Each region's share of the mass."""
        return np.bincount(self.owners, np.exp(self.log_masses - self.log_z), len(self.regions))

    @property
    def walks(self) -> int:
        """Number of walks so far, less those that were carried over from a copy."""
        return sum(region.walks for region in self.regions if not region.walk or region.walk.calls)


def _split(draft: Draft, part: Part, sample: Sample, logp: Array) -> Draft:
    """Add a part to a draft, as two if they fit its draws clearly better."""
    if not (part.splittable and draft.splits_left and draft.layout.size <= _LARGEST_SPLIT):
        return replace(draft, parts=(*draft.parts, part))
    parts = [replace(part, splittable=False)]
    if halves := split_component(sample, logp, part.component, draft.layout):
        support = sample.n_effective
        parts = [Part(c, part.log_mass + np.log(w), support * w) for c, w in zip(*halves)]
    return replace(draft, parts=(*draft.parts, *parts), splits_left=draft.splits_left - 1)


def add_plateaus(draft: Draft, result: Round) -> Draft:
    """Give each sharp peak's plateau a part of its own."""
    parts, added = list(draft.parts), list[Part]()
    for k, (part, shares) in enumerate(zip(draft.parts, result.shares.T)):
        mass = result.weights @ shares
        if (
            part.on_plateau
            or mass < NOTABLE_MASS
            or sum(p.on_plateau for p in parts) >= _MOST_PLATEAUS
        ):
            continue
        if found := find_plateaus(result, shares, part.component):
            log_mass, left = result.log_z + np.log(mass), 1 - sum(p.share for p in found)
            added += [Part(component, log_mass + np.log(share)) for component, share in found]
            parts[k] = replace(part, log_mass=log_mass + np.log(max(left, 1e-3)), on_plateau=True)
    return replace(draft, parts=(*parts, *added))


def reweigh(draft: Draft, result: Round) -> Draft:
    """Update the masses, trusting few draws less than the estimate that came before."""
    parts = []
    for part, shares, expected in zip(draft.parts, result.shares.T, result.expected):
        estimate = result.log_z + np.log(result.weights @ shares + 1e-300)
        count = result.effective(shares)
        if estimate < part.log_mass:
            trust = max(count / (count + 10), 0.5 if expected > 200 else 0.0)
            # Uneven weights nearly always give too little, which a walk's estimate does not.
            trust *= count > RELIABLE or not (
                part.support and draft.regions[part.component.mode].walk
            )
            estimate = part.log_mass + trust * max(estimate - part.log_mass, -20)
        parts.append(replace(part, log_mass=estimate))
    return replace(draft, parts=tuple(parts))


def refit(draft: Draft, result: Round, may_split: bool) -> Draft:
    """Refit each part that a round has enough draws for, and dismiss those with no mass."""
    layout, new = draft.layout, replace(draft, parts=())
    for part, shares, expected in zip(draft.parts, result.shares.T, result.expected):
        count, share = result.effective(shares), np.exp(part.log_mass - draft.log_z)
        needed = (0.7 if layout.size <= _LARGEST_REFIT else 1.5) * part.support
        if share < _NEGLIGIBLE and (count > 0.05 * expected or share < _NEGLIGIBLE**2):
            new = replace(new, dismissed=(*new.dismissed, part))
        elif count < max(enough_to_fit(layout), needed):
            new = replace(new, parts=(*new.parts, part))
        else:
            whole = result.sample(shares)
            kept = whole.weights > 1e-3 / count
            sample = Sample(whole.states[kept], whole.weights[kept] / whole.weights[kept].sum())
            part = replace(
                part, component=fit_component(sample, layout, part.component), support=count
            )
            if may_split and share > 0.03 and count < 0.6 * expected:
                new = _split(new, part, sample, result.logp[kept])
            else:
                new = replace(new, parts=(*new.parts, part))
    return new


def revive(draft: Draft) -> Draft:
    """Bring back the absorbed tops that mu no longer covers.

    A walk that hops between modes gives one fit for all, which refits narrow to the heaviest.
    """
    if not draft.absorbed:
        return draft
    regions = [draft.regions[part.component.mode] for part in draft.absorbed]
    mixture = Mixture.of(draft.components, draft.weights, draft.layout)
    log_mu = mixture.logpdf(np.array([region.centre for region in regions]))
    thin = np.array([region.height for region in regions]) - log_mu - draft.log_z > _THIN
    shares = np.exp(np.minimum([part.log_mass - draft.log_z for part in draft.absorbed], 0))
    lost = thin & (shares > 10 * _NEGLIGIBLE)
    if shares[lost].sum() < NOTABLE_MASS:
        return draft
    revived = [replace(part, revived=True) for part in compress(draft.absorbed, lost)]
    absorbed = tuple(compress(draft.absorbed, ~lost))
    return replace(draft, parts=(*draft.parts, *revived), absorbed=absorbed)


def adopt(draft: Draft, walk: Walk, evaluate: Callable[[Array], Array]) -> Draft:
    """Add a walk's fit, in place of the parts that it covers. `evaluate` gives log densities.

    A part that stands far above the walk stays: it may be a spike on the plateau that was roamed.
    """
    mode, regions = walk.component.mode, list(draft.regions)
    own, fitted = regions[mode], Mixture.single(walk.component, draft.layout, TAIL_SHARE)

    def is_covered(part: Part) -> bool:
        region = regions[part.component.mode]
        if part.on_plateau or part.revived or (region is not own and region.walks):
            return False
        if region is own and not (own.is_top or part.support):  # a guess from a stalled climb
            return True
        centre = snap(draft.layout, part.component.loc[None].copy())
        centre = centre if region is own else region.centre[None]
        height = evaluate(centre)[0] if region is own else region.height
        return not height - fitted.logpdf(centre)[0] > np.quantile(walk.log_ratios, 0.9) + 1

    kept = tuple(part for part in draft.parts if not is_covered(part))
    absorbed = {*draft.owners.tolist()} - {mode, *(part.component.mode for part in kept)}
    hits = own.hits + sum(regions[k].hits for k in absorbed)
    regions[mode] = replace(own, hits=hits, walk=walk, walks=own.walks + 1)
    if not own.is_top:
        best = walk.logp.argmax()
        regions[mode] = replace(
            regions[mode], centre=walk.sample.states[best], height=walk.logp[best]
        )
    tops = [
        p for p in draft.parts if p.component.mode in absorbed and regions[p.component.mode].is_top
    ]
    draft = replace(draft, parts=kept, regions=tuple(regions), absorbed=(*draft.absorbed, *tops))
    part = Part(
        walk.component, walk.log_mass, np.inf if walk.from_gradients else walk.sample.n_effective
    )
    if np.std(walk.log_ratios) > _SPLIT_ABOVE and len(kept) < _MOST_SPLITS:
        return _split(draft, part, walk.sample, walk.logp)
    return replace(draft, parts=(*kept, part))
