"""Where the mass seems to be, before the first round: by SMC from the prior, and by optimising."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_restore.adapt.improper import refuse_flat_directions
from pymc_restore.adapt.repeatable import explain_failure, refuse_random_function
from pymc_restore.adapt.smc import Particles, smc_from_prior
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget, refuse_size
from pymc_restore.causes import listed
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import PIECES, Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.model.target import Target
from pymc_restore.mu.conditional.whitening import Whitening
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import MOST_DENSE
from pymc_restore.progress import SEARCHING
from pymc_restore.search.laplace import Maximum
from pymc_restore.search.whole import Search, described_again, find_maxima
from pymc_restore.symmetry.aim import Sights, aim
from pymc_restore.symmetry.families import Angles
from pymc_restore.symmetry.group import TRIVIAL, Symmetry
from pymc_restore.symmetry.guess import guess_symmetry, holds

_CHECKED = 12  # states at which a symmetry must hold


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
    unwhitened: list[Maximum] = field(default_factory=list)  # found before the map, and moved by it

    def view(self, workers: Workers, budget: Budget) -> tuple[Workers, Budget]:
        """Return a model's workers and budget in these coordinates."""
        target = workers.target.reduced(self.symmetry).whitened(self.whitening)
        return workers.on(target), budget.on(target)

    def heavy(self, within: float, doubted: bool = False) -> list[Maximum]:
        """Return the maxima `within` some log mass of the first, or that may be if `doubted`."""
        least = self.maxima[0].log_mass - within if self.maxima else 0.0
        return [x for x in self.maxima if x.log_mass + doubted * x.doubt >= least]

    def listed(self) -> list[Maximum]:
        """Return the maxima that mu must cover one by one.

        A crowd is reached by a bridge, and a few sharp components would make the rest of it hard
        to reach. So of a crowd, only one that holds most of the mass is listed.
        """
        if not self.crowded:
            return self.maxima
        total = log_sum(np.array([x.log_mass for x in self.maxima]))
        least = max(log_sum(self.particles.log_mass), total) - 0.5
        return [x for x in self.maxima if x.log_mass > least]


def _suspects(target: Target) -> str:
    nans, indices = target.data.with_nans, target.indices.names + target.indices.data
    hints = f" There is a NaN in {listed(nans)}." * bool(nans)
    return hints + f" An index from {listed(indices)} may be beyond its table." * bool(indices)


def _feasible(workers: Workers, budget: Budget, how: Search) -> tuple[Array, Array]:
    """Return the initial point, those given and draws of the prior, with their log densities.

    Where most of the prior has no density, draws go on until enough have, to meet every region.
    """
    states = np.vstack([how.starts.initial, how.given, how.starts.draw(how.rng, 31)])
    values, known = workers.evaluate(states := states[: budget.calls_left // 2]), 1 + len(how.given)
    tried = c.FEASIBLE_STARTS.buys(budget.work())
    while (found := np.isfinite(values[known:]).sum()) < min(len(states) / 4, c.FEASIBLE_WANTED):
        most = min(tried * (c.FEASIBLE_PATIENCE if found else 1), budget.most_states() * 4)
        if (n := min(len(states) // 2, most - len(states), budget.calls_left // 4)) < 1:
            break
        more = how.starts.draw(how.rng, n)
        if not found:  # the prior may lie wholly where the likelihood underflows
            reals = more[::8, budget.target.layout.n_discrete :]
            reals[:] = how.rng.uniform(-2, 2, reals.shape)
        states, values = np.vstack([states, more]), np.append(values, workers.evaluate(more))
        if len(states) > 2 * budget.calls_left:
            budget.cuts.add(Flag.CUT_POPULATION)
            break
    if not np.isfinite(values).any():
        explain_failure(workers.target, states[np.isnan(values)][:2])
        raise RestoreError(
            f"The log density is {'NaN' if np.isnan(values).all() else '-inf'} at all "
            f"{len(states):,} points tried, the initial point among them. Check the model with "
            "`model.debug()`, or pass a point of positive density in `start_points`."
            + _suspects(workers.target)
        )
    return states, values


def _sights(seen: Exploration) -> Sights:
    """Return the true maxima if there are any, and else the best particles."""
    tops = [x for x in seen.heavy(c.NEGLIGIBLE) if x.converged and x.widths.any()]
    if tops and tops[0].centre.size <= c.MOST_CURVED:
        states, widths = np.array([(x.centre, x.widths) for x in tops]).swapaxes(0, 1)
        axes = tops[0].offsets(np.eye(states.shape[1]))
        heavy = sum(x.log_mass > tops[0].log_mass - 2 for x in tops)
        return Sights(states, widths, axes.T @ axes, heavy)
    states = seen.particles.states[:PIECES]
    return Sights(states, np.tile(seen.particles.widths, (len(states), 1)), None, len(states))


@np.errstate(over="ignore", invalid="ignore")
def reduced(workers: Workers, budget: Budget, how: Search, seen: Exploration) -> Exploration:
    """Aim the guessed symmetry, and describe everything again under it."""
    if not (how.may_reduce and seen.guessed and (symmetry := aim(seen.guessed, _sights(seen)))):
        return seen
    with budget.optional(Flag.CUT_CHECKS, 0.5):
        maxima = described_again(workers, how, seen.maxima, symmetry)
        states = symmetry.spread(symmetry.canonical(seen.particles.states), how.rng)
        logp = workers.reduced(symmetry).evaluate(states)
        particles = replace(seen.particles, states=states, logp=logp)
        seen = replace(seen, maxima=maxima, symmetry=symmetry, particles=particles)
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
def temper(workers: Workers, budget: Budget, how: Search) -> tuple[Exploration, Search]:
    """Run SMC from the prior, and guess symmetries. Also give the search its first draws."""
    target, starts = budget.target, how.starts
    flats = (target.layout.to_flat(x, target.initial) for x in (starts.joint_draws, how.given))
    target.screen.begin(next(flats), np.vstack([target.initial, *flats]))
    states, values = _feasible(workers, budget, how)
    finite = np.isfinite(values)
    feasible = states[finite]
    if budget.starts_with_gradient:
        refuse_size(budget.reals, budget.compile_gradient())
        if target.has_gradient and not np.isfinite(workers.gradients(feasible[:32])).all(1).any():
            target.disable_gradient()
    with budget.optional(Flag.CUT_CHECKS, 0.1):
        best = np.argsort(-values[finite])[:PIECES]
        near = best[values[finite][best] > values[finite].max() - c.RELEVANT]
        # Only where several draws are about as high as the best do they show where the mass is.
        at_mass = near.size > PIECES // 2
        refuse_random_function(target, feasible[near if at_mass else best], not at_mass)
    budget.progress.show(SEARCHING)
    particles, guessed = Particles.of(feasible, values[finite], starts.spread), TRIVIAL
    with budget.optional(Flag.CUT_POPULATION, 0.2):
        particles = smc_from_prior(workers, budget, starts, how.rng) or particles
    with budget.optional(Flag.CUT_CHECKS, 0.2):
        checked = particles.states[:_CHECKED], particles.logp[:_CHECKED]
        guessed = guess_symmetry(target, *checked, c.SYMMETRY_GUESSES.buys(target.cost))
    seen = Exploration([], False, particles, feasible[0], float(np.isnan(values).mean()), guessed)
    finite[1 : 1 + len(how.given)] = False
    # Draws that were hard to come by are all used, since later ones will mostly fail.
    return seen, how._replace(drawn=states[finite][: int(PIECES / np.isfinite(values).mean())])


@np.errstate(over="ignore", invalid="ignore")
def with_maxima(
    workers: Workers, budget: Budget, how: Search, seen: Exploration, complete: bool = True
) -> Exploration:
    """Search for maxima. Copies under the guessed symmetry count as one, if it may be used."""
    target, particles = budget.target, seen.particles.states
    while True:
        families = (x for x in seen.guessed.families if not isinstance(x, Angles))
        copies = Symmetry(tuple(families)) if how.may_reduce else TRIVIAL
        maxima, crowded = find_maxima(workers, budget, how, particles, copies, complete)
        guessed, seen = seen.guessed, replace(seen, maxima=maxima[: c.CROWD if crowded else None])
        with budget.optional(Flag.CUT_CHECKS, 0.2):
            relevant = [x for x in seen.heavy(c.RELEVANT) if x.converged]
            seen = replace(seen, guessed=_still_holds(workers, guessed, relevant))
        if len(guessed.families) == len(seen.guessed.families) or not copies:
            break
        how = how.knowing(np.array([x.centre for x in relevant]))
    if target.unnormalised and budget.reals <= MOST_DENSE:
        with budget.optional(Flag.CUT_CHECKS, 0.3):
            spread = how.starts.spread[target.layout.n_discrete :]
            refuse_flat_directions(target, maxima, particles[0], spread)
    return replace(seen, crowded=crowded)
