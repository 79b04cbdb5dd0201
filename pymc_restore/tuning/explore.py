"""Grow the peaks' normal approximations into a regeneration distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.regeneration.component import Component, gaussian
from pymc_restore.regeneration.fit import Sample, enough_to_fit, fit_component, split_component
from pymc_restore.regeneration.mixture import Mixture, log_sum
from pymc_restore.tuning.importance import Round, importance_round, round_size
from pymc_restore.tuning.laplace import Peak, Surveyor
from pymc_restore.tuning.search import Survey
from pymc_restore.tuning.walk import walk
from pymc_restore.workers import LANES, Workers

_MOST_ROUNDS = 14
_MOST_WALKS = 8
_MOST_SPLITS = 12
_LARGEST_SPLIT = 60  # in more dimensions a second component gains little for its noise
_CHEAP_CALL = 5000
_SPLIT_BELOW = 0.45
_NEGLIGIBLE = 1e-5
_MOST_GAPS = 2
_NOTABLE_GAP = 0.005
_UNREACHABLE = np.log(1000)  # p / mu there, over its mean


@dataclass
class Part:
    """A component in the making. `support` is the effective number of draws behind its fit."""

    component: Component
    log_mass: float
    support: float = 0.0
    splittable: bool = True


@dataclass
class Exploration:
    """The learned mixture, the last round drawn from it, and draws that follow the posterior."""

    components: list[Component]
    weights: Array
    round: Round
    sample: Sample
    peaks: list[Peak]
    settled: bool
    walked: bool
    singular: bool


class Explorer:
    """Refits each mode by importance sampling, or by MCMC where its weights are too uneven."""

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
            workers.target.cost < _CHEAP_CALL
            and self.layout.size <= 12
            and not self.layout.n_discrete
        )
        self.most_walks = _MOST_WALKS * (8 if quick else 1)
        self.walks: dict[int, int] = {}
        self.walked: Sample | None = None
        self.settled, self.splits, self.gaps = True, 0, 0
        self.owes_free_walk = survey.topless and not any(peak.converged for peak in self.peaks[:1])

    def weights(self) -> Array:
        """Return the components' masses, with a floor in case a small one is underrated."""
        log_mass = np.array([part.log_mass for part in self.parts])
        return 0.99 * np.exp(log_mass - log_sum(log_mass)) + 0.01 / len(self.parts)

    def _walk(self, component: Component, starts: Array, add: bool = False) -> None:
        """Replace or `add` to a mode's parts by a fit to MCMC, absorbing the peaks it covers."""
        mode = component.mode
        self.walks[mode] = self.walks.get(mode, 0) + 1
        sample, logp, fitted, settled = walk(self.workers, component, starts, self.rng)
        mixture = Mixture.of([fitted], np.ones(1), self.layout)
        log_ratios = logp - mixture.logpdf(sample.states)
        centres = np.array([peak.centre for peak in self.peaks])
        at_peaks = np.array([peak.height for peak in self.peaks]) - mixture.logpdf(centres)
        covered = at_peaks < np.quantile(log_ratios, 0.9) + 1
        gone = {p.component.mode for p in self.parts if covered[p.component.mode]} - {*self.walks}
        self.peaks[mode].hits += sum(self.peaks[other].hits for other in gone)
        gone |= set() if add else {mode}
        self.parts = [part for part in self.parts if part.component.mode not in gone]
        new = Part(fitted, float(np.median(log_ratios)), sample.n_effective)
        if all(new.log_mass > part.log_mass - 1 for part in self.parts):
            self.walked, self.settled = sample, settled
        self.parts += self._split(new, sample, logp) if np.std(log_ratios) > 0.8 else [new]

    def _walk_freely(self) -> None:
        """Walk from the initial point, since the peaks may say nothing of where the mass is."""
        self.owes_free_walk = False
        origin, first = self.survey.origin, self.layout.n_discrete
        surveyor = Surveyor(self.workers.target, origin, self.workers.evaluate(origin[None])[0])
        peak = surveyor.peak(surveyor.rescale(np.eye(origin.size - first))[0], converged=False)
        self.peaks.append(replace(peak, hits=0))
        widths = np.clip(np.where(peak.widths > 0, peak.widths, 1.0), None, 1e6)
        component = replace(gaussian(origin, widths, None, peak.tables), mode=len(self.peaks) - 1)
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

    def _improve(self, result: Round, may_split: bool) -> bool:
        """Refit everything, and say whether the mixture changed in kind."""
        before = self.splits, sum(self.walks.values())
        self._weigh(result)
        wanted = self._modes_to_walk(result)
        self.parts = self._refit(result, may_split)
        if self.owes_free_walk and (wanted or result.efficiency < 0.05):
            self._walk_freely()
        for component, starts in wanted:
            masses = [p.log_mass for p in self.parts if p.component.mode == component.mode]
            matters = masses and max(masses) > max(p.log_mass for p in self.parts) - 10
            if matters and sum(self.walks.values()) < self.most_walks:
                self._walk(component, starts)
        return before != (self.splits, sum(self.walks.values()))

    def _cover_gap(self, best: Exploration, rounds: list[Round]) -> bool:
        """Walk from any mass that some round saw and the mixture would hardly ever reach."""
        mixture = Mixture.of(best.components, best.weights, self.layout)
        for seen in rounds if self.gaps < _MOST_GAPS and best.round.efficiency > 0.02 else []:
            parts = mixture.log_parts(seen.states)
            missed = seen.weights * (seen.logp - log_sum(parts) > best.round.log_z + _UNREACHABLE)
            if missed.sum() > _NOTABLE_GAP * np.exp(min(best.round.log_z - seen.log_z, 50)):
                self.gaps += 1
                chosen = self.rng.choice(len(missed), LANES, p=missed / missed.sum())
                log_masses = best.round.log_z + np.log(best.weights)
                self.parts = [Part(c, m) for c, m in zip(best.components, log_masses)]
                self._walk(
                    best.components[parts[chosen[0]].argmax()], seen.states[chosen], add=True
                )
                return True
        return False

    def run(self, report: Callable[[str], None]) -> Exploration:
        """Improve the mixture until it is good or stops getting better."""
        best: Exploration | None = None
        # Where a round costs next to nothing, larger ones fit the tails better.
        cheap = self.workers.target.cost < _CHEAP_CALL and self.layout.size * len(self.parts) <= 60
        effort, idle, rounds = 1.0, 0, list[Round]()
        for index in range(_MOST_ROUNDS):
            if not self.parts:
                self._walk_freely()
            components, weights = [part.component for part in self.parts], self.weights()
            n = round_size(self.workers, len(components), effort)
            far = index == 0 and self.workers.target.native
            result = importance_round(self.workers, components, weights, self.rng, n, far)
            if result is None:
                self.parts, self.owes_free_walk = [], False
                if len(self.walks) > 1:
                    break
                continue
            report(f"fitting mu, efficiency {result.efficiency:.0%}")
            rounds = [*rounds[:1], result]
            record = best.round.efficiency if best else 0.0
            # A higher evidence means that the earlier mixture had missed some of the mass.
            missed = best is not None and result.log_z > best.round.log_z + 0.1
            if index and (result.efficiency > 0.85 * record or missed):
                fallback = self.walked and result.effective() < 50
                sample = self.walked if self.walked and fallback else result.sample()
                best = Exploration(
                    components,
                    weights,
                    result,
                    sample,
                    self.peaks,
                    self.settled,
                    bool(self.walks),
                    self.survey.singular,
                )
            idle = 0 if result.efficiency > 1.1 * record or missed else idle + 1
            enough = idle >= (1 if result.efficiency > _SPLIT_BELOW else 3)
            # In many dimensions a refit from fewer draws than the last one only adds noise.
            enough |= self.large and all(
                100 < result.effective() < 1.5 * part.support for part in self.parts
            )
            if best and (result.efficiency > (0.88 if cheap else 0.75) or enough):
                if index > _MOST_ROUNDS - 3 or not self._cover_gap(best, rounds):
                    break
                best, idle = None, 0
                continue
            if self._improve(result, may_split=index > 0 and result.efficiency < _SPLIT_BELOW):
                idle = 0
            elif index and result.effective() < enough_to_fit(self.layout):
                idle += 1
            effort = float(np.clip(0.4 / result.efficiency, 1, 3)) if index else 1.0
            effort = 4.0 if cheap and result.efficiency < 0.85 else effort
        if best is None:
            raise RestoreError(
                "No distribution could be fitted that lands where the density is positive. The "
                "posterior may lie on a surface: remove equality constraints by reparametrising."
            )
        return best
