"""Explore again with the latents whitened, where only the other unknowns are left to search.

This is INLA's first stage (Rue, Martino and Chopin, 2009), but the process removes its error.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from pymc_restore.adapt.exploration import Exploration, reduced, with_maxima
from pymc_restore.adapt.sites import SiteFitter
from pymc_restore.adapt.smc import Particles
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import PIECES, Workers
from pymc_restore.model.latents.linear_forms import TooDense
from pymc_restore.model.latents.reading import read_latents
from pymc_restore.mu.conditional.system import Assembly
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.triangular.component import Component
from pymc_restore.search.laplace import Maximum
from pymc_restore.search.whole import Search, described_again


@dataclass
class MarginalMaximum(Maximum):
    """A maximum over the other unknowns, whose whitened `latents` are a standard normal."""

    latents: Array | None = None

    def component(self) -> Component:
        """Return the normal approximation as a component of mu."""
        assert self.latents is not None
        return Maximum.component(replace(self, centre=self.centre * ~self.latents))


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
        self.budget = self._whole[1].on(self.workers.target)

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
        rng, layout = self.fitter.rng, self.workers.target.layout
        masses = special.softmax([x.log_mass for x in maxima])
        chosen = [maxima[k] for k in rng.choice(len(maxima), n, p=masses)]
        centres = np.array([x.centre for x in chosen])
        scores = (
            0.7 * rng.standard_normal(centres.shape) * (np.arange(layout.size) >= layout.n_discrete)
        )
        states = centres + np.vstack([x.offsets(z[None]) for x, z in zip(chosen, scores)])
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
        changes["dense"] = np.flatnonzero(~self.latents)[found.dense]
        return MarginalMaximum(**{f.name: getattr(found, f.name) for f in fields(found)} | changes)


def _tops(seen: Exploration, size: int) -> Array:
    tops = [x.centre for x in seen.heavy(c.NEGLIGIBLE) if x.converged]
    return np.array(tops).reshape(-1, size)


def _moved_maxima(workers: Workers, plain: Exploration, seen: Exploration) -> list[Maximum]:
    """Carry over the maxima that may hold mass, each with its own normal in the new coordinates."""
    assert seen.whitening
    latents, moved = seen.whitening.layout.whitened, []
    for x in plain.heavy(c.RELEVANT, doubted=True)[: c.CROWD * (not plain.crowded)]:
        # A copy in which only latents change is a mode of its own for the map.
        states = np.vstack([x.centre, *plain.guessed.neighbours(x.centre[None])])
        states = seen.symmetry.canonical(seen.whitening.from_model(states)[0])
        heights = workers.evaluate(states)
        x = replace(
            x, dense=x.dense[:0], axes=x.axes[:0, :0], widths=np.where(latents, 1, x.widths)
        )
        row = (states[:, latents] ** 2).sum(axis=1).argmax()
        moved.append(replace(x, centre=states[row], height=heights[row], doubt=0.0))
    return moved


def unserved(seen: Exploration) -> Array:
    """Return a mask of the flat vector: the latent variables that a mode has far from their map."""
    assert seen.whitening
    layout = seen.whitening.layout
    found = np.zeros(layout.flat_size, bool)
    for x in seen.unwhitened:
        for latents in (places[layout.whitened[places]] for places in layout.places.values()):
            found[layout.order[latents]] |= (
                x.converged
                and x.centre[latents] @ x.centre[latents] > c.UNSERVED + 2 * latents.size
            )
    return found


def _whitened_particles(
    workers: Workers, marginal: _Marginal, plain: Exploration, seen: Exploration
) -> Particles:
    """Carry over the particles that could stand for mass."""
    particles = plain.particles
    states = seen.symmetry.canonical(marginal.whitening.from_model(particles.states)[0])
    states = np.vstack([states, *(x.centre for x in seen.maxima[:1])])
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
    """Fit a map, and search the marginal density that it gives, after a `plain` search."""
    with budget.compiling("the map of the latents"):
        if not assembly.latents.compiles():
            return None
    fitter, tops = SiteFitter(budget.target, assembly, how.rng), _tops(plain, plain.origin.size)
    marginal, others = _Marginal(workers, budget, fitter, plain.guessed.moved), ~fitter.latents
    marginal.begin([*tops[:1], plain.particles.states[0], plain.origin])
    states = np.vstack([tops[:PIECES], plain.particles.states, how.drawn])[:, others]
    how = how.knowing(tops[: PIECES if plain.crowded else c.CROWD]).without(~others)
    how = how._replace(share=c.SECOND_SEARCH)
    particles = Particles.of(
        states, np.fmax(marginal.workers.evaluate(states), -np.inf), how.starts.spread
    )
    if not particles.logp[0] > -np.inf:
        return None
    seen = replace(plain, particles=particles, guessed=plain.guessed.without(~others))
    # Sites that were fitted far from the mass would mislead a long search, so a brief one is first.
    stages = (False, c.FIRST_SITE_PAIRS, c.SITE_PASSES), (True, fitter.pairs, 3)
    for complete, pairs, passes in stages[fitter.is_exact :]:
        search = how if complete else how._replace(drawn=how.drawn[:0])
        seen = with_maxima(marginal.workers, marginal.budget, search, seen, complete)
        if seen.maxima and not fitter.is_exact:
            marginal.refit(seen.maxima, pairs, passes)
            seen = replace(seen, maxima=described_again(marginal.workers, how, seen.maxima))
            how = how.knowing(_tops(seen, others.sum())[:1])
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
    workers = seen.view(workers, budget)[0]
    particles = _whitened_particles(workers, marginal, plain, seen)
    return replace(seen, particles=particles, unwhitened=_moved_maxima(workers, plain, seen))
