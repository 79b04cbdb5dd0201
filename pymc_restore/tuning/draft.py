"""Mu in the making: its parts, and the ways to improve them after a round of draws."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.regeneration.component import Component, gaussian
from pymc_restore.regeneration.fit import Sample, enough_to_fit, fit_component, split_component
from pymc_restore.regeneration.mixture import Mixture, log_sum
from pymc_restore.tuning.discover.laplace import Surveyor
from pymc_restore.tuning.discover.search import Survey
from pymc_restore.tuning.fit.importance import Round
from pymc_restore.tuning.fit.walk import Walk, walk
from pymc_restore.tuning.plateau import find_plateaus
from pymc_restore.tuning.variational import Match, can_match, match_gradients
from pymc_restore.workers import LANES, Workers

CHEAP_CALL = 5000
NOTABLE_MASS = 0.005
_MOST_WALKS = 8
_MOST_SPLITS = 12
_MOST_PLATEAUS = 6
_LARGEST_SPLIT = 60  # in more dimensions a second component gains little for its noise
_NEGLIGIBLE = 1e-5
_TRUSTED_MATCH = 0.4  # efficiency


@dataclass
class Part:
    """A component in the making.

    `support` is the effective number of draws behind its fit. A peak `on_plateau` outlives walks.
    """

    component: Component
    log_mass: float
    support: float = 0.0
    splittable: bool = True
    on_plateau: bool = False


class Draft:
    """Refits each mode from weighted draws, or from gradients or MCMC where those are too few."""

    def __init__(self, workers: Workers, survey: Survey, rng: np.random.Generator) -> None:
        self.workers, self.survey, self.rng = workers, survey, rng
        self.layout = workers.target.layout
        self.peaks = sorted(survey.peaks, key=lambda peak: -peak.log_mass)
        self.parts = [
            Part(peak.component(mode), peak.log_mass)
            for mode, peak in enumerate(self.peaks)
            if peak.log_mass > self.peaks[0].log_mass - 18
        ]
        self.large = self.layout.size > _LARGEST_SPLIT
        self.split_attempts = _MOST_SPLITS
        quick = (
            workers.target.cost < CHEAP_CALL
            and self.layout.size <= 12
            and not self.layout.n_discrete
        )
        self.most_walks = _MOST_WALKS * (8 if quick else 1)
        self.walks: dict[int, int] = {}  # by mode; zero where gradients alone gave the fit
        self.matches: dict[int, Match | None] = {}
        self.walked: Sample | None = None
        self.settled, self.splits, self.plateaus = True, 0, 0
        self.owes_free_walk = survey.topless and not any(peak.converged for peak in self.peaks[:1])

    def weights(self) -> Array:
        """Return the components' masses, with a floor in case a small one is underrated."""
        log_mass = np.array([part.log_mass for part in self.parts])
        return 0.99 * np.exp(log_mass - log_sum(log_mass)) + 0.01 / len(self.parts)

    def _match(self, component: Component) -> bool:
        """Try once to fit a mode from gradients alone, and say whether that sufficed."""
        mode = component.mode
        if (
            mode in self.matches
            or len(self.matches) == _MOST_WALKS
            or not can_match(self.workers.target)
        ):
            return False
        match = match_gradients(self.workers, component, self.rng)
        rivals = [part.component for part in self.parts if part.component.mode != mode]
        if match and rivals:
            known = Mixture.of([component, *rivals], np.ones(1 + len(rivals)), self.layout)
            strayed = known.log_parts(match.component.loc[None]).argmax() > 0
            match = None if strayed else match
        self.matches[mode] = match
        if not (match and match.close):
            return False
        # As a sample, it is worth the draws from which a fit would be no worse.
        n, worth = len(match.states), 4 * self.layout.size / max(match.variance, 0.01)
        sample = Sample(match.states, np.full(n, 1 / n), worth / n)
        self.walks.setdefault(mode, 0)
        self._adopt(Walk(sample, match.logp, match.component, settled=True), add=False)
        return True

    def _walk(self, component: Component, starts: Array, add: bool = False) -> None:
        """Fit a mode by MCMC, starting from its best normal if that is known."""
        mode, hint = component.mode, None
        if not add and (match := self.matches.get(mode)):
            hint = match.component
            if not self.walks.get(mode):
                component, starts = hint, match.states[:: len(match.states) // LANES]
        self.walks[mode] = self.walks.get(mode, 0) + 1
        self._adopt(walk(self.workers, component, starts, self.rng, hint), add)

    def _adopt(self, fit: Walk, add: bool) -> None:
        """Replace or `add` to a mode's parts, absorbing the peaks that the new fit covers."""
        sample, logp, fitted, settled = fit
        mode = fitted.mode
        mixture = Mixture.of([fitted], np.ones(1), self.layout)
        log_ratios = logp - mixture.logpdf(sample.states)
        centres = np.array([peak.centre for peak in self.peaks])
        at_peaks = np.array([peak.height for peak in self.peaks]) - mixture.logpdf(centres)
        covered = at_peaks < np.quantile(log_ratios, 0.9) + 1
        gone = {p.component.mode for p in self.parts if covered[p.component.mode]} - {*self.walks}
        self.peaks[mode].hits += sum(self.peaks[other].hits for other in gone)
        gone |= set() if add else {mode}
        self.parts = [
            part for part in self.parts if part.on_plateau or part.component.mode not in gone
        ]
        new = Part(fitted, float(np.median(log_ratios)), sample.n_effective)
        if all(new.log_mass > part.log_mass - 1 for part in self.parts):
            self.walked, self.settled = sample, settled
        self.parts += self._split(new, sample, logp) if np.std(log_ratios) > 0.8 else [new]

    def walk_freely(self) -> None:
        """Walk from the initial point, since the peaks may say nothing of where the mass is."""
        self.owes_free_walk = False
        origin, first = self.survey.origin, self.layout.n_discrete
        surveyor = Surveyor(self.workers.target, origin, self.workers.evaluate(origin[None])[0])
        peak = surveyor.peak(surveyor.rescale(np.eye(origin.size - first))[0], converged=False)
        self.peaks.append(replace(peak, hits=0))
        widths = np.clip(np.where(peak.widths > 0, peak.widths, 1.0), None, 1e6)
        component = replace(gaussian(origin, widths, None, peak.tables), mode=len(self.peaks) - 1)
        if not self._match(component):
            self._walk(component, np.tile(origin, (LANES, 1)))

    def _split(self, part: Part, sample: Sample, logp: Array) -> list[Part]:
        if not part.splittable or not self.split_attempts or self.large:
            return [part]
        self.split_attempts -= 1
        halves = split_component(sample, logp, part.component, self.layout)
        if halves is None:
            return [replace(part, splittable=False)]
        self.splits += 1
        return [Part(c, part.log_mass + np.log(w), part.support * w) for c, w in zip(*halves)]

    def _weigh(self, result: Round) -> None:
        """Update the masses, trusting few draws less than the estimate that came before."""
        for part, shares, expected in zip(self.parts, result.shares.T, result.expected):
            estimate = result.log_z + np.log(result.weights @ shares + 1e-300)
            count = result.effective(shares)
            if estimate < part.log_mass:
                trust = max(count / (count + 10), 0.5 if expected > 200 else 0.0)
                estimate = part.log_mass + trust * max(estimate - part.log_mass, -20)
            part.log_mass = estimate

    def _add_plateaus(self, result: Round) -> bool:
        """Give each sharp peak's plateau a part of its own, and say whether there was any."""
        added: list[Part] = []
        for part, shares in zip(self.parts, result.shares.T):
            mass = result.weights @ shares
            if part.on_plateau or self.plateaus >= _MOST_PLATEAUS or mass < NOTABLE_MASS:
                continue
            if found := find_plateaus(result, shares, part.component):
                log_mass = result.log_z + np.log(mass)
                added += [Part(component, log_mass + np.log(share)) for component, share in found]
                part.log_mass = log_mass + np.log(max(1 - sum(p.share for p in found), 1e-3))
                part.on_plateau, self.plateaus = True, self.plateaus + len(found)
        self.parts += added
        return bool(added)

    def _refit(self, result: Round, may_split: bool) -> list[Part]:
        parts, total = [], log_sum(np.array([part.log_mass for part in self.parts]))
        for part, shares, expected in zip(self.parts, result.shares.T, result.expected):
            count, share = result.effective(shares), np.exp(part.log_mass - total)
            if share < _NEGLIGIBLE and (count > 0.05 * expected or share < _NEGLIGIBLE**2):
                continue
            if count < max(enough_to_fit(self.layout), (1.5 if self.large else 0.7) * part.support):
                parts.append(part)
                continue
            whole = result.sample(shares)
            kept = whole.weights > 1e-3 / count
            sample = Sample(whole.states[kept], whole.weights[kept] / whole.weights[kept].sum())
            part = replace(part, component=fit_component(sample, self.layout, part.component))
            part.support = count
            uneven = may_split and share > 0.03 and count < 0.6 * expected
            parts += self._split(part, sample, result.logp[kept]) if uneven else [part]
        return parts

    def _modes_to_walk(self, result: Round) -> list[tuple[Component, Array]]:
        """List the modes that importance sampling cannot refit, with starts for their walks."""
        modes = np.array([part.component.mode for part in self.parts])
        log_mass, wanted = np.array([part.log_mass for part in self.parts]), []
        for mode in dict.fromkeys(modes[np.argsort(-log_mass, kind="stable")].tolist()):
            own = modes == mode
            shares = result.shares[:, own].sum(axis=1)
            count, expected = result.effective(shares), result.expected[own].sum()
            fittable = count > min(1.5 * enough_to_fit(self.layout), 0.15 * expected)
            fittable &= self.walks.get(mode) != 0 or count > _TRUSTED_MATCH * expected
            repeats = self.walks.get(mode, 0) >= 1 + (not self.large)
            if fittable or repeats or log_mass[own].max() < log_mass.max() - 10:
                continue
            odds = (result.weights * shares) ** 0.7
            starts = np.tile(self.peaks[mode].centre, (LANES, 1))
            if odds.sum() > 0:
                starts = result.states[self.rng.choice(len(odds), LANES, p=odds / odds.sum())]
            wanted.append(
                (self.parts[np.flatnonzero(own)[log_mass[own].argmax()]].component, starts)
            )
        return wanted

    def improve(self, result: Round, may_split: bool) -> bool:
        """Refit everything, and say whether the mixture changed in kind."""
        if self._add_plateaus(result):
            return True
        before = self.splits, sum(self.walks.values())
        self._weigh(result)
        wanted = self._modes_to_walk(result)
        # With few dimensions or even weights, a refit from the draws in hand is cheaper.
        good = 0.7 if self.large else _TRUSTED_MATCH
        imperfect = [
            part.component
            for part, shares, expected in zip(self.parts, result.shares.T, result.expected)
            if not part.support and result.effective(shares) < good * expected
        ]
        self.parts = self._refit(result, may_split)
        if self.owes_free_walk and (wanted or result.efficiency < 0.05):
            self.walk_freely()
        matched = [c.mode for c in imperfect if self._matters(c.mode) and self._match(c)]
        for component, starts in wanted:
            needed = component.mode not in matched and self._matters(component.mode)
            if needed and sum(self.walks.values()) < self.most_walks:
                self._walk(component, starts)
        return bool(matched) or before != (self.splits, sum(self.walks.values()))

    def _matters(self, mode: int) -> bool:
        least = max(part.log_mass for part in self.parts) - 10
        return any(p.component.mode == mode and p.log_mass > least for p in self.parts)

    def extend(
        self, components: list[Component], log_masses: Array, nearest: Component, starts: Array
    ) -> None:
        """Go back to some components, and add one for the region of `starts`."""
        self.parts = [Part(*pair) for pair in zip(components, log_masses)]
        self._walk(nearest, starts, add=True)

    def is_final(self, result: Round) -> bool:
        """Whether a refit would only add noise: many dimensions, and fewer draws than before."""
        return self.large and all(100 < result.effective() < 1.5 * p.support for p in self.parts)

    def needs_walk(self, result: Round) -> bool:
        """Whether a fit from gradients alone has turned out poor."""
        return not all(self.walks.values()) and result.efficiency <= _TRUSTED_MATCH
