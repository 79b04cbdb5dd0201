"""What tuning found wrong with a target, as flags and as names for the advice."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.exploration import Exploration
from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.adapt.weigh import Fit
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.jit.calling import evaluate, infinite_density
from pymc_restore.jit.density import INFINITIES
from pymc_restore.mu.mixture import log_sum
from pymc_restore.process.chain import Process

_MUCH_OF_THE_PRIOR = 0.2
_FEWEST_FAILURES, _TELLING_FAILURES = 3, 50
_STANDARD_ERRORS = 5.0
_NEARLY_AS_CLEAR = 0.7
_FELT_MASS = c.EVEN_SHARE
_PATIENT_MOVES = 40
_WALL = 500.0  # a fall in log density that stands for a constraint


def is_unfinished(budget: Budget, seen: Exploration, fit: Fit, masses: Array, hits: Array) -> bool:
    """Whether mass is likely to be missing, given the modes' masses and the runs that reached each.

    By Good and Turing's argument, modes that were reached once stand for those never reached. And
    SMC's weights are unbiased, so particles that mu would never reach should have next to none.
    """
    mu, particles = fit.mixture(budget), seen.particles
    highest = np.max(fit.pool.logp - mu.logpdf(fit.pool.states))
    missed = particles.logp - mu.logpdf(particles.states) > highest + c.POCKET
    lost = np.exp(np.minimum(particles.log_mass[missed] - fit.log_z, c.RELEVANT)).sum()
    contradicted = log_sum(particles.log_mass) > fit.log_z + c.RELEVANT
    unseen = masses @ (hits == 1) > c.UNSEEN_MASS
    return bool(unseen or contradicted or lost > (2 * c.UNSEEN_MASS if missed.sum() > 1 else 1))


def frozen_integers(workers: Workers, fit: Fit, process: Process) -> tuple[str, ...]:
    """Name the integer vectors that no local move changes, unless the posterior is that sharp.

    Only a regeneration can then change one, so it keeps to the values that tuning drew.
    """
    layout, pool, rng = workers.target.layout, fit.pool, np.random.default_rng(0)
    vectors = [v.name for v in layout.sampled if v.discrete and v.size > 1]
    if not (vectors and workers.target.native):
        return ()
    rows = pool.resample(rng, c.CHAINS)
    moves = Moves(process.mixture, replace(process.kernel, depth=1), draws=_PATIENT_MOVES)
    states = move_states(workers, moves, pool.states[rows], pool.logp[rows], rng).states
    found = []
    for name in vectors:
        columns = layout.places[name].ravel()
        if (np.rint(states[..., columns]) == np.rint(pool.states[rows][:, None, columns])).all():
            steps = 1.0 * (np.arange(layout.size) == columns[:_PATIENT_MOVES, None])
            nearby = workers.evaluate(pool.states[rows[0]] + np.vstack([steps, -steps]))
            walled = not (nearby > pool.logp[rows[0]] - _WALL).any()
            several = len(np.unique(np.rint(pool.states[rows][:, columns]), axis=0)) > len(
                fit.components
            )
            found += [name] * (walled or several)
    return tuple(found)


def _failures(budget: Budget, fit: Fit) -> Array:
    """Return mu's last draws at which the density failed, unless they were far out in its tails."""
    failed = fit.draws[np.isnan(fit.log_ratios)]
    # Light components are drawn from more than they weigh, and may lie where all is overflow.
    heavy = fit.weights >= min(_FELT_MASS * fit.weights.sum(), fit.weights.max())
    components = [x for x, kept in zip(fit.components, heavy) if kept]
    mu = replace(fit, components=components, weights=fit.weights[heavy]).mixture(budget)
    return failed[mu.in_bulk(failed)]


def has_nans(budget: Budget, seen: Exploration, fit: Fit) -> bool:
    """Whether the density fails on much of the prior and near the mass. Raise if that is +inf."""
    target, failed = budget.target, _failures(budget, fit)
    if len(failed) < _FEWEST_FAILURES + 1e-3 * len(fit.log_ratios):
        return False
    for state in failed[:20]:
        evaluate(target.layout, density := target.density(), state[None])
        if density.counts[INFINITIES]:
            raise infinite_density(target.layout, state)
    return seen.nan_share > _MUCH_OF_THE_PRIOR


def failing_variables(budget: Budget, fit: Fit) -> tuple[str, ...]:
    """Name the value variables that set the failed draws of mu apart from the posterior."""
    layout, failed = budget.target.layout, _failures(budget, fit)
    if len(failed) < _FEWEST_FAILURES:
        return ()
    if budget.target.native and len(failed) < _TELLING_FAILURES <= budget.calls_left / 100:
        n = len(fit.draws) * min(_TELLING_FAILURES // len(failed), 10)
        draws = fit.mixture(budget).draw(np.random.default_rng(0), min(n, budget.calls_left // 2))
        failed = _failures(
            budget, replace(fit, draws=draws, log_ratios=budget.target.evaluate(draws))
        )
    low, centre, high = np.quantile(fit.pool.states, [0.16, 0.5, 0.84], axis=0)
    scores = (failed - centre) / np.where(high > low, (high - low) / 2, 1.0)
    # Failures lie to one side, or in both tails. The size of a unit normal averages 0.8.
    shifts = np.maximum(np.abs(scores.mean(axis=0)), np.abs(scores).mean(axis=0) - 0.8)
    least = max(_STANDARD_ERRORS / np.sqrt(len(failed)), _NEARLY_AS_CLEAR * shifts.max())
    telling = np.zeros(layout.flat_size, bool)
    telling[layout.order] = shifts >= least
    return tuple(name for name, where in layout.slices.items() if telling[where].any())
