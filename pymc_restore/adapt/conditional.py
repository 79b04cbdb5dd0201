"""Explore again with the latents whitened, where only the other unknowns are left to search.

This is INLA's first stage (Rue, Martino and Chopin, 2009), but the process removes its error.
"""

import copy
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.exploration import Exploration, described_again, reduced, with_maxima
from pymc_restore.adapt.laplace import Maximum
from pymc_restore.adapt.sites import SiteFitter
from pymc_restore.adapt.smc import Particles
from pymc_restore.backends.pymc.latents import read_latents
from pymc_restore.backends.pymc.linear_forms import TooDense
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.mu.conditional.system import Assembly
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.triangular.component import Component, lifted


@dataclass
class MarginalMaximum(Maximum):
    """A maximum over the other unknowns, whose whitened `latents` are a standard normal."""

    latents: Array | None = None

    def component(self) -> Component:
        """Return the normal approximation as a component of mu."""
        assert self.latents is not None
        own = replace(self, centre=self.centre[~self.latents], widths=self.widths[~self.latents])
        return lifted(Maximum.component(own), self.latents)


def find_latents(budget: Budget, seen: Exploration, candidates: Array) -> Assembly | None:
    """Return the structure of the latents that no symmetry moves, if it is sparse enough."""
    target, allowed = budget.target, candidates.copy()
    allowed[target.layout.order[seen.guessed.moved]] = False
    # Integers that move in groups would each need a map of their own.
    if not (target.native and allowed.any()) or target.terms.size or target.layout.complete:
        return None
    try:
        latents = read_latents(target, allowed, seen.particles.states[0])
        return Assembly(latents) if latents else None
    except TooDense:
        return None


class _Marginal:
    """The search of the other unknowns, with the whitened latents held at one typical draw.

    At zero they would sit on the density's peak, whose height misjudges a skewed one's mass.
    """

    def __init__(self, workers: Workers, budget: Budget, fitter: SiteFitter) -> None:
        self._whole, self.fitter, self.latents = (workers, budget), fitter, fitter.latents
        self._held = fitter.rng.standard_normal(self.latents.sum())

    def use(self, whitening: Whitening) -> None:
        """Take up a map."""
        self.whitening, self.workers = whitening, copy.copy(self._whole[0])
        self.workers.target = self.workers.target.marginal(whitening, self._held)
        self.budget = replace(self._whole[1], target=self.workers.target)

    def whole(self, states: Array) -> Array:
        """Give states of the other unknowns their latents."""
        whole = np.empty((len(states), self.latents.size))
        whole[:, self.latents], whole[:, ~self.latents] = self._held, states
        return whole

    def begin(self, anchors: Array) -> None:
        """Fit sites at each of some states by itself, and keep those that lead highest."""
        maps, heights = [], []
        for anchor in anchors:
            self.use(self.fitter.fit(np.array([anchor, anchor]), None, c.SITE_PASSES))
            if self.fitter.is_exact:
                return
            maps.append(self.whitening)
            heights.append(self.workers.evaluate(anchor[None, ~self.latents])[0])
        self.use(maps[int(np.argmax(np.fmax(heights, -np.inf)))])

    def refit(self, maxima: list[Maximum], n: int, passes: int) -> None:
        """Fit the sites again at `n` draws from near the maxima."""
        rng, first = self.fitter.rng, self.workers.target.layout.n_discrete
        masses = special.softmax([x.log_mass for x in maxima])
        chosen = [maxima[k] for k in rng.choice(len(maxima), n, p=masses)]
        centres = np.array([x.centre for x in chosen])
        states = centres.copy()
        states[:, first:] += [0.7 * rng.standard_normal(len(x.axes)) @ x.axes for x in chosen]
        least = np.array([x.height for x in chosen]) - states.shape[1] - c.POCKET
        states = np.where((self.workers.evaluate(states) > least)[:, None], states, centres)
        means = self.whitening.to_model(self.whole(states) * ~self.latents)[0]
        self.use(self.fitter.fit(means, self.whitening, passes))

    def lift(self, found: Maximum) -> MarginalMaximum:
        """Give a maximum its latents."""
        widths = np.ones(self.latents.size)
        widths[~self.latents] = found.widths
        log_mass = found.log_mass + (self._held**2 + np.log(2 * np.pi)).sum() / 2
        centre = self.whole(found.centre[None])[0]
        changes = dict(centre=centre, widths=widths, log_mass=log_mass, latents=self.latents)
        return MarginalMaximum(**{f.name: getattr(found, f.name) for f in fields(found)} | changes)


def _whitened_particles(
    workers: Workers, marginal: _Marginal, plain: Exploration, seen: Exploration
) -> Particles:
    """Carry over the particles and joint maxima that could stand for mass.

    The latents may have a second mode, which a search with them held cannot find.
    """
    tops = [x for x in plain.maxima if x.converged][: c.CROWD]
    tops = np.array([x.centre for x in tops]).reshape(-1, plain.origin.size)
    particles = plain.particles.joined(tops, np.zeros(len(tops)))
    states = seen.symmetry.fold(marginal.whitening.from_model(particles.states)[0])
    states = np.vstack([states, *(x.centre for x in seen.maxima[:1])])
    with workers.target.reduced(seen.symmetry), workers.target.whitened(marginal.whitening):
        logp = np.fmax(workers.evaluate(states), -np.inf)
    kept = logp > logp[-1] - c.RELEVANT - (~marginal.latents).sum() - 3 * np.sqrt(states.shape[1])
    log_mass = np.append(particles.log_mass, -np.inf)[: len(states)]
    widths = np.where(marginal.latents, 1.0, particles.widths)
    return Particles(states[kept], logp[kept], log_mass[kept], widths)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def explore_whitened(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    plain: Exploration,
    batch: Array,
    given: int,
    runs: int | None,
    assembly: Assembly,
) -> Exploration | None:
    """Fit a map, and search the marginal density that it gives. The rest is as `with_maxima`."""
    if assembly.latents.factors[0].native is None:
        return None
    marginal = _Marginal(workers, budget, SiteFitter(budget.target, assembly, rng))
    marginal.begin(np.array([plain.particles.states[0], plain.origin]))
    fitter, others = marginal.fitter, ~marginal.latents
    starts, states = starts.without(marginal.latents), plain.particles.states[:, others]
    particles = Particles(states, marginal.workers.evaluate(states), plain.particles.log_mass, plain.particles.widths[others])
    seen = replace(plain, particles=particles, guessed=plain.guessed.renumbered(np.cumsum(others) - 1))
    batch = np.vstack([batch, *(x.centre for x in plain.maxima[:LANES] if x.converged)])[:, others]
    if not np.isfinite(marginal.workers.evaluate(batch)).any():
        return None
    # Sites that were fitted far from the mass would mislead a long search, so a short one is first.
    for limit, pairs in [(LANES // 2, c.FIRST_SITE_PAIRS), (runs, fitter.pairs())][fitter.is_exact :]:
        seen = with_maxima(marginal.workers, marginal.budget, starts, rng, seen, batch, given, limit, True)
        if seen.maxima and not fitter.is_exact:
            marginal.refit(seen.maxima, pairs, c.SITE_PASSES if limit else 3)
            seen = replace(seen, maxima=described_again(marginal.workers, seen.maxima, starts.spread))
            batch = np.insert(batch, given, [x.centre for x in seen.maxima[:1]] or batch[:0], axis=0)
    seen = reduced(marginal.workers, marginal.budget, seen, starts.spread, rng)
    places = np.flatnonzero(others)
    seen = replace(
        seen,
        maxima=[marginal.lift(x) for x in seen.maxima],
        origin=marginal.whitening.from_model(plain.origin[None])[0][0],
        guessed=seen.guessed.renumbered(places),
        symmetry=seen.symmetry.renumbered(places),
        whitening=marginal.whitening,
    )
    return replace(seen, particles=_whitened_particles(workers, marginal, plain, seen))
