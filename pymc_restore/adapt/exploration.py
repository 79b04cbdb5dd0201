"""Where the mass seems to be, before the first round: by SMC from the prior, and by optimising."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget, refuse_size
from pymc_restore.adapt.improper import refuse_flat_directions
from pymc_restore.adapt.laplace import Maximum
from pymc_restore.adapt.maxima import Maxima, describe, terrain
from pymc_restore.adapt.optimiser import CONVERGED, DEAD
from pymc_restore.adapt.repeatable import explain_failure, refuse_random_function
from pymc_restore.adapt.search import is_crowded, optimise_all, search
from pymc_restore.adapt.smc import Particles, smc_from_prior
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import MOST_DENSE
from pymc_restore.symmetry.aim import Sights, aim
from pymc_restore.symmetry.families import Angles
from pymc_restore.symmetry.group import TRIVIAL, Symmetry
from pymc_restore.symmetry.guess import guess_symmetry, holds

_CHECKED = 12  # states at which a symmetry must hold


class Search(NamedTuple):
    """How to search. The optimiser starts from the user's `given` states, and then from `more`.

    `runs` overrides the number of its runs, and `effort` scales the usual number. Unless it
    `may_reduce`, states stay the model's own.
    """

    starts: Starts
    rng: np.random.Generator
    given: Array
    runs: int | None = None
    may_reduce: bool = True
    more: Array = np.empty((0, 0))
    effort: float = 1.0


@dataclass(frozen=True)
class Exploration:
    """What is known before the first round.

    Its states are reduced by the `symmetry`, and are those of any `whitening`.
    `particles` stand for the mass. `guessed` has all the symmetries that held, used or not.
    """

    maxima: list[Maximum]
    crowded: bool  # they are too many to list
    particles: Particles
    origin: Array  # of positive density: the model's initial point, if that will do
    nan_share: float  # of the prior's draws
    guessed: Symmetry
    symmetry: Symmetry = TRIVIAL
    whitening: Whitening | None = None
    earlier: Mixture | None = None  # the mu of a warm start


def _feasible(
    workers: Workers, budget: Budget, starts: Starts, given: Array, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return states of positive density, their log densities, and the share of NaNs met."""
    most = min(c.FEASIBLE_STARTS.buys(budget.work()), budget.calls_left // 3)
    states = np.vstack([starts.initial, given, starts.draw(rng, 31)])[: budget.calls_left // 2]
    values = workers.evaluate(states)
    while np.isfinite(values).sum() < LANES and len(states) < most:
        more = starts.draw(rng, len(states))
        states, values = np.vstack([states, more]), np.append(values, workers.evaluate(more))
    finite = np.isfinite(values)
    if not finite.any():
        explain_failure(workers.target, states[np.isnan(values)][:2])
        raise RestoreError(
            f"The log density is {'NaN' if np.isnan(values).all() else '-inf'} at all "
            f"{len(states):,} points tried, the initial point among them. Check the model with "
            "`model.debug()`, or pass a point of positive density in `start_points`."
        )
    return states[finite], values[finite], float(np.isnan(values).mean())


def _with_optima(
    workers: Workers, starts: Starts, found: Particles, batch: Array, given: int
) -> Particles:
    """Add the distinct ends of some runs, in too many dimensions to describe them as maxima."""
    axes = starts.spread[None, starts.layout.n_discrete :]
    runs = optimise_all(workers, terrain(workers.target, axes, [])._replace(restarts=2), batch)
    level = (runs.ends == CONVERGED) | ((np.arange(len(batch)) < given) & (runs.ends != DEAD))
    rows: list[int] = []
    for i in np.flatnonzero(level):
        if (np.abs(runs.points[rows] - runs.points[i]) > found.widths).any(axis=1).all():
            rows.append(int(i))
    # The optimum of one mode tells nothing that its particles do not.
    return found.joined(runs.points[rows], runs.heights[rows]) if len(rows) > 1 else found


def _sights(seen: Exploration) -> Sights:
    """Return the true maxima if there are any, and else the best particles."""
    if tops := [x for x in seen.maxima if x.converged and x.axes.size]:
        states, widths = np.array([(x.centre, x.widths) for x in tops]).swapaxes(0, 1)
        axes = np.pad(tops[0].axes, [(0, 0), (states.shape[1] - tops[0].axes.shape[1], 0)])
        heavy = sum(x.log_mass > tops[0].log_mass - 2 for x in tops)
        return Sights(states, widths, axes.T @ axes, heavy)
    states = seen.particles.states[:LANES]
    return Sights(states, np.tile(seen.particles.widths, (len(states), 1)), None, len(states))


def described_again(
    workers: Workers, known: list[Maximum], spread: Array, symmetry: Symmetry = TRIVIAL
) -> list[Maximum]:
    """Describe maxima on a changed density, with any copies across a symmetry's boundaries."""
    if not known:  # as in many dimensions, where the axes would not fit in memory
        return []
    axes, maxima = 0.01 * np.diag(spread[workers.target.layout.n_discrete :]), Maxima(workers)
    centres = np.array([x.centre for x in known]).reshape(-1, spread.size)
    centres, hits = symmetry.fold(centres), [x.hits for x in known]
    with workers.target.reduced(symmetry):
        for _ in range(1 + bool(symmetry)):
            tasks = [(*start, axes) for start in zip(centres, workers.evaluate(centres))]
            for new, count in zip(workers.map(describe, tasks), hits):
                if new:
                    maxima.admit(replace(new, hits=count))
            near = np.array([x.centre for x in maxima.relevant()]).reshape(-1, spread.size)
            centres = np.vstack([near[:0], *symmetry.neighbours(near)])
            centres = centres[symmetry.log_weights(centres) > -c.RELEVANT / 2][: c.CROWD]
            hits = [c.SEEN_ENOUGH] * len(centres)
    return maxima.heaviest(c.NEGLIGIBLE)


@np.errstate(over="ignore", invalid="ignore")
def reduced(workers: Workers, budget: Budget, how: Search, seen: Exploration) -> Exploration:
    """Aim the guessed symmetry, and describe everything again under it."""
    if not (how.may_reduce and seen.guessed and (symmetry := aim(seen.guessed, _sights(seen)))):
        return seen
    with budget.optional(Flag.CUT_CHECKS, 0.5):
        maxima = described_again(workers, seen.maxima, how.starts.spread, symmetry)
        with workers.target.reduced(symmetry):
            states = symmetry.spread(symmetry.fold(seen.particles.states), how.rng)
            particles = replace(seen.particles, states=states, logp=workers.evaluate(states))
        return replace(seen, maxima=maxima, particles=particles, symmetry=symmetry)
    return seen


def _still_holds(workers: Workers, guessed: Symmetry, maxima: list[Maximum]) -> Symmetry:
    """Keep the families that hold at the maxima. A spike may break its slab's symmetry."""
    states, logp = np.array([x.centre for x in maxima]), np.array([x.height for x in maxima])
    kept = (
        family
        for family in guessed.families
        if isinstance(family, Angles)
        or not maxima
        or holds(workers.target, family, states, logp, False)
    )
    return Symmetry(tuple(kept))


@np.errstate(over="ignore", invalid="ignore")
def temper(
    workers: Workers,
    budget: Budget,
    how: Search,
    effort: float,
    draws: Array | None = None,
    guessing: bool = True,
) -> tuple[Exploration, Search]:
    """Run SMC from the prior, and guess symmetries. Also give the search its first starts.

    Earlier `draws` of a like posterior take the place of SMC.
    """
    target, starts, rng, given = budget.target, how.starts, how.rng, how.given
    feasible, values, nan_share = _feasible(workers, budget, starts, given, rng)
    if budget.starts_with_gradient:
        refuse_size(budget.reals, budget.compile_gradient())
        if target.has_gradient and not np.isfinite(workers.gradients(feasible[:32])).all(1).any():
            target.disable_gradient()
    with budget.optional(Flag.CUT_CHECKS, 0.1):
        refuse_random_function(target, feasible[:: len(feasible) // LANES + 1])
    particles, guessed = Particles.of(feasible, values, starts.spread), TRIVIAL
    with budget.optional(Flag.CUT_POPULATION, 0.2):
        if draws is None:
            particles = smc_from_prior(workers, budget, starts, rng, effort) or particles
        elif (kept := np.isfinite(logp := workers.evaluate(draws))).any():
            particles = Particles.of(draws[kept], logp[kept], starts.spread)
    with budget.optional(Flag.CUT_CHECKS, 0.2):
        best = particles.states[:_CHECKED], particles.logp[:_CHECKED]
        if guessing:
            guessed = guess_symmetry(target, *best, c.SYMMETRY_GUESSES.buys(target.cost))
    near = particles.states[: LANES // 2 * (draws is None)]  # earlier peaks are among the given
    more = np.vstack([near, *how.more, feasible[:LANES]])
    return Exploration([], False, particles, feasible[0], nan_share, guessed), how._replace(
        more=more
    )


@np.errstate(over="ignore", invalid="ignore")  # the optimiser runs off to infinity if it can
def with_maxima(workers: Workers, budget: Budget, how: Search, seen: Exploration) -> Exploration:
    """Search for maxima. Copies under the guessed symmetry count as one, if it may be used."""
    starts, rng, given, runs, may_reduce, more, effort = how
    target, particles, guessed = budget.target, seen.particles, seen.guessed
    maxima = Maxima(workers, particles.logp.max(), float(log_sum(particles.log_mass)))
    batch, crowded = np.vstack([given, more[:runs]]), False
    with budget.optional(Flag.CUT_CLIMBS, 0.6):
        while budget.reals <= MOST_DENSE:
            families = (x for x in guessed.families if may_reduce and not isinstance(x, Angles))
            copies = Symmetry(tuple(families))
            search(maxima, budget, starts, copies, rng, batch, runs, effort)
            crowded = not runs and is_crowded(maxima, particles.states, copies)
            before, guessed = guessed, _still_holds(workers, guessed, maxima.relevant())
            if len(guessed.families) == len(before.families) or not may_reduce:
                break
        else:
            particles = _with_optima(workers, starts, particles, batch, len(given))
        if target.unnormalised and budget.reals <= MOST_DENSE:
            spread = starts.spread[target.layout.n_discrete :]
            refuse_flat_directions(target, maxima.heaviest(), particles.states[0], spread)
    for point in given if maxima.found else ():  # what the user knows of is no sign of more
        min(maxima.found, key=lambda x: np.abs(x.centre - point).sum()).hits += 1
    listed = maxima.heaviest(c.NEGLIGIBLE)[: c.CROWD if crowded else c.MOST_MAXIMA]
    return replace(seen, maxima=listed, crowded=crowded, particles=particles, guessed=guessed)
