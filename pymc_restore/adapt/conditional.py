"""Explore again with the latents whitened, where only the other unknowns are left to search.

This is INLA's first stage (Rue, Martino and Chopin, 2009), but the process removes its error.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.exploration import (
    Exploration,
    Search,
    described_again,
    reduced,
    with_maxima,
)
from pymc_restore.adapt.laplace import Maximum
from pymc_restore.adapt.sites import SiteFitter
from pymc_restore.adapt.smc import Particles
from pymc_restore.backends.pymc.latents import read_latents
from pymc_restore.backends.pymc.linear_forms import TooDense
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


def find_latents(budget: Budget, allowed: Array) -> Assembly | None:
    """Return the structure of any latents among the `allowed` places, if it is sparse enough."""
    target = budget.target
    # Integers that move in groups would each need a map of their own.
    if target.terms.size or target.layout.complete:
        return None
    best = None
    for latent_scales in (False, True):
        with suppress(TooDense):
            if latents := read_latents(target, allowed, latent_scales):
                found = Assembly(latents)
                best = found if not best or c.DEAR_MAP * found.cost < best.cost else best
        if best and best.cost < c.DEAR_MAP * budget.work():
            break
    return best


class _Marginal:
    """The search of the other unknowns, with the whitened latents held at one typical draw.

    At zero they would sit on the density's peak, whose height misjudges a skewed one's mass.
    """

    def __init__(self, workers: Workers, budget: Budget, fitter: SiteFitter, moved: Array) -> None:
        self._whole, self.fitter, self.latents = (workers, budget), fitter, fitter.latents
        held = fitter.rng.standard_normal(self.latents.size)
        held[moved] = 0.0  # only their mean goes along with a symmetry
        self._held = held[self.latents]

    def use(self, whitening: Whitening) -> None:
        """Take up a map."""
        self.whitening, workers = whitening, self._whole[0]
        self.workers = workers.on(workers.target.marginal(whitening, self._held))
        self.budget = replace(self._whole[1], target=self.workers.target)

    def whole(self, states: Array) -> Array:
        """Give states of the other unknowns their latents."""
        whole = np.empty((len(states), self.latents.size))
        whole[:, self.latents], whole[:, ~self.latents] = self._held, states
        return whole

    def begin(self, anchors: list[Array]) -> None:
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


def _tops(seen: Exploration) -> Array:
    return np.array([x.centre for x in seen.maxima if x.converged]).reshape(-1, seen.origin.size)


def _whitened_particles(
    workers: Workers, marginal: _Marginal, plain: Exploration, seen: Exploration
) -> Particles:
    """Carry over the particles and joint maxima that could stand for mass.

    The latents may have a second mode, which a search with them held cannot find.
    """
    tops = _tops(plain)
    particles = plain.particles.joined(tops, np.zeros(len(tops)))
    states = seen.symmetry.fold(marginal.whitening.from_model(particles.states)[0])
    states = np.vstack([states, *(x.centre for x in seen.maxima[:1])])
    with workers.target.reduced(seen.symmetry), workers.target.whitened(marginal.whitening):
        logp = np.fmax(workers.evaluate(states), -np.inf)
    typical = logp[-1] if seen.maxima else np.median(logp)
    kept = logp >= typical - c.RELEVANT - (~marginal.latents).sum() - 3 * np.sqrt(states.shape[1])
    log_mass = np.append(particles.log_mass, -np.inf)[: len(states)]
    widths = np.where(marginal.latents, 1.0, particles.widths)
    return Particles(states[kept], logp[kept], log_mass[kept], widths)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def explore_whitened(
    workers: Workers, budget: Budget, how: Search, plain: Exploration, assembly: Assembly
) -> Exploration | None:
    """Fit a map, and search the marginal density that it gives, after a `plain` first look."""
    with budget.compiling("the map of the latents"):
        if not assembly.latents.compiles():
            return None
    fitter, tops = SiteFitter(budget.target, assembly, how.rng), _tops(plain)
    marginal, others = _Marginal(workers, budget, fitter, plain.guessed.moved), ~fitter.latents
    warm = how.effort < 1  # then the particles are earlier draws, and so at the mass already
    marginal.begin([*tops[:1], plain.particles.states[0], *[plain.origin] * (not warm)])
    more = np.vstack([tops[:LANES], how.more])[:, others]
    more = more[np.argsort(-np.fmax(marginal.workers.evaluate(more), -np.inf), kind="stable")]
    how = how._replace(starts=how.starts.without(~others), given=how.given[:, others], more=more)
    particles = Particles.of(more, marginal.workers.evaluate(more), how.starts.spread)
    if not particles.logp[0] > -np.inf:
        return None
    guessed = plain.guessed.without(~others)
    seen = replace(plain, particles=particles, guessed=guessed)
    # Sites that were fitted far from the mass would mislead a long search, so a brief one is first.
    brief = c.BRIEF_RUNS, c.FIRST_SITE_PAIRS, c.SITE_PASSES
    stages = brief, (how.runs, fitter.pairs(how.effort), 3)
    for runs, pairs, passes in stages[fitter.is_exact or warm :]:
        seen = with_maxima(marginal.workers, marginal.budget, how._replace(runs=runs), seen)
        if seen.maxima and not fitter.is_exact:
            marginal.refit(seen.maxima, pairs, passes)
            maxima = described_again(marginal.workers, seen.maxima, how.starts.spread)
            seen = replace(seen, maxima=maxima)
            how = how._replace(more=np.vstack([*(x.centre for x in maxima[:1]), more]))
    seen = reduced(marginal.workers, marginal.budget, how, seen)
    places = np.flatnonzero(others)
    seen = replace(
        seen,
        maxima=[marginal.lift(x) for x in seen.maxima],
        origin=marginal.whitening.from_model(plain.origin[None])[0][0],
        guessed=seen.guessed.renumbered(places),
        symmetry=seen.symmetry.renumbered(places).with_signs_of(plain.guessed, fitter.latents),
        whitening=marginal.whitening,
    )
    return replace(seen, particles=_whitened_particles(workers, marginal, plain, seen))
