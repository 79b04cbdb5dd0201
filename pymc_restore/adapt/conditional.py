"""Explore again with the latents whitened, where only the other unknowns are left to search.

This is INLA's first stage (Rue, Martino and Chopin, 2009), but the process removes its error.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.exploration import Exploration, described_again, without_angles
from pymc_restore.adapt.laplace import Maximum
from pymc_restore.adapt.maxima import Maxima
from pymc_restore.adapt.search import search
from pymc_restore.adapt.sites import SiteFitter
from pymc_restore.backends.pymc.latents import read_latents
from pymc_restore.backends.pymc.linear_forms import TooDense
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.mu.conditional.system import Assembly
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.triangular.component import MOST_DENSE, Component, lifted


@dataclass
class MarginalMaximum(Maximum):
    """A maximum over the other unknowns, whose whitened `latents` are a standard normal."""

    latents: Array | None = None

    @classmethod
    def of(cls, found: Maximum, latents: Array) -> "MarginalMaximum":
        """Give a maximum of the marginal density its latents."""
        centre, widths = np.zeros(latents.size), np.ones(latents.size)
        centre[~latents], widths[~latents] = found.centre, found.widths
        log_mass = found.log_mass + latents.sum() * np.log(2 * np.pi) / 2
        changes = dict(centre=centre, widths=widths, log_mass=log_mass, latents=latents)
        return cls(**{name: getattr(found, name) for name in Maximum.__annotations__} | changes)

    def component(self) -> Component:
        """Return the normal approximation as a component of mu."""
        assert self.latents is not None
        own = replace(self, centre=self.centre[~self.latents], widths=self.widths[~self.latents])
        return lifted(Maximum.component(own), self.latents)


def find_latents(budget: Budget, seen: Exploration, candidates: Array) -> Assembly | None:
    """Return the structure of the latents that no symmetry moves, if it is sparse enough."""
    target, allowed = budget.target, candidates.copy()
    allowed[target.layout.order[seen.symmetry.moved]] = False
    # Integers that move in groups would each need a map of their own.
    if not (target.native and allowed.any()) or target.terms.size or target.layout.complete:
        return None
    try:
        latents = read_latents(target, allowed, seen.particles.states[0])
        return Assembly(latents) if latents else None
    except TooDense:
        return None


def _on_marginal(workers: Workers, whitening: Whitening) -> Workers:
    own = copy.copy(workers)
    own.target = workers.target.marginal(whitening, whitening.latents)
    return own


def _draws(maxima: list[Maximum], workers: Workers, n: int, rng: np.random.Generator) -> Array:
    """Draw the other unknowns from near their maxima, where the density is not far lower."""
    masses, first = special.softmax([x.log_mass for x in maxima]), workers.target.layout.n_discrete
    chosen = [maxima[k] for k in rng.choice(len(maxima), n, p=masses)]
    centres = np.array([x.centre for x in chosen])
    states = centres.copy()
    states[:, first:] += [0.7 * rng.standard_normal(len(x.axes)) @ x.axes for x in chosen]
    near = workers.evaluate(states) > np.array([x.height for x in chosen]) - states.shape[1] - 3
    return np.where(near[:, None], states, centres)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def explore_whitened(
    workers: Workers,
    budget: Budget,
    seen: Exploration,
    starts: Starts,
    assembly: Assembly,
    rng: np.random.Generator,
) -> Exploration | None:
    """Fit a map, and say in its coordinates what was `seen` and where the marginal maxima are."""
    if assembly.latents.factors[0].native is None:
        return None
    fitter = SiteFitter(budget.target, assembly, rng)
    latents, particles = fitter.latents, seen.particles
    whitening = fitter.fit(particles.states[: c.FIRST_SITE_PAIRS], None, c.SITE_PASSES)
    tops = [x for x in seen.maxima if x.converged][: c.CROWD]
    known = np.vstack([particles.states, *(x.centre for x in tops)])
    symmetry, found, crowded = seen.symmetry.without(latents), list[Maximum](), False
    if (~latents).sum() <= MOST_DENSE:
        marginal, starts = _on_marginal(workers, whitening), starts.without(latents)
        maxima, batch = Maxima(marginal), np.vstack([known[:, ~latents], starts.draw(rng, LANES)])
        own = replace(budget, target=marginal.target)
        search(maxima, own, starts, without_angles(symmetry), rng, batch, None)
        found, crowded = maxima.heaviest(c.NEGLIGIBLE)[: c.CROWD], maxima.crowded
    # The first sites were fitted before the other unknowns were known.
    for pairs, passes in (c.FIRST_SITE_PAIRS, c.SITE_PASSES), (fitter.pairs(), 2):
        if found and not fitter.is_exact:
            centres = np.zeros((pairs, latents.size))
            centres[:, ~latents] = _draws(found, marginal, pairs, rng)
            whitening = fitter.fit(whitening.to_model(centres)[0], whitening, passes)
            marginal = _on_marginal(workers, whitening)
            found = described_again(marginal, found, starts.spread)
    if found and symmetry:
        found = described_again(marginal, found, starts.spread, symmetry)
    # A maximum of the joint density may be one that the map, with its one normal, cannot show.
    heights = np.array([x.height for x in tops])
    particles = particles.joined(known[len(particles.states) :], heights)
    states, log_jacobians = whitening.from_model(particles.states)
    widths = np.where(latents, 1.0, particles.widths)
    return replace(
        seen,
        maxima=[MarginalMaximum.of(x, latents) for x in found],
        crowded=crowded,
        particles=replace(particles, states=states, logp=particles.logp + log_jacobians, widths=widths),
        origin=whitening.from_model(seen.origin[None])[0][0],
        whitening=whitening,
    )
