"""Weigh mu's components and the pool, from the pool and from fresh draws of mu."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from pymc_restore.adapt.pool import Pool
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.errors import RestoreError
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.sparse import Sparsity


@dataclass(frozen=True)
class Fit:
    """Mu in the making, with the pool as it weighs it.

    `divergence` is about the Kullback-Leibler one, from the posterior. `efficiency` is the ESS of
    one of mu's draws, and `draws` are the last of those, with their log(p / mu) in `log_ratios`.
    """

    components: list[Component]
    weights: Array
    pool: Pool
    log_z: float = np.nan
    divergence: float = np.inf
    efficiency: float = 0.0
    draws: Array = field(default_factory=lambda: np.empty((0, 0)))
    log_ratios: Array = field(default_factory=lambda: np.empty(0))
    drifting: bool = False  # the pool's chains were still on their way to the mass
    stalled: bool = False  # the last refit was hardly better
    sparsity: Sparsity | None = None

    @property
    def inside(self) -> float:
        """The share of mu with positive density, or a tenth. The rest costs calls, but no risk."""
        return max(float(np.mean(self.log_ratios != -np.inf)), 0.1) if self.log_ratios.size else 1.0

    def mixture(self, budget: Budget, tail_share: float = TAIL_SHARE) -> Mixture:
        """Return mu as compiled code uses it."""
        return Mixture.of(self.components, self.weights, budget.target.layout, tail_share)


def bennett(of_target: Array, target_counts: Array, of_fit: Array, fit_counts: Array) -> float:
    """Estimate a log mass from log(p / fit) at draws of each, by Bennett's acceptance ratio.

    Counts say how many independent draws each is worth. Either set alone would be off by about
    half the variance of the ratios.
    """
    shift = np.log(target_counts.sum() + 1e-300) - np.log(fit_counts.sum() + 1e-300)
    log_target, log_fit = np.log(target_counts + 1e-300), np.log(fit_counts + 1e-300)

    def excess(level: float) -> float:
        forth = log_sum(log_fit - np.logaddexp(0, level - of_fit))
        return float(forth - log_sum(log_target - np.logaddexp(0, of_target - level)))

    if not (of_fit > -np.inf).any():
        return float(np.median(of_target)) if of_target.size else -np.inf
    if target_counts.sum() < 0.5:
        return float(log_sum(of_fit + log_fit) - log_sum(log_fit))
    low, high = min(of_target.min(), of_fit.max()) - 800, max(of_target.max(), of_fit.max()) + 800
    if not excess(low) > 0 > excess(high):  # rounding error, far from any mass
        return float(np.median(of_target))
    return float(optimize.brentq(excess, low, high, xtol=1e-3, maxiter=500, disp=False) + shift)


def shares_of(parts: Array) -> tuple[Array, Array]:
    """Return log mu and the components' responsibilities, from their weighted log densities."""
    parts = np.fmax(parts, -1e100)
    log_mu = log_sum(parts)
    return log_mu, np.exp(parts - log_mu[:, None])


def _log_densities(workers: Workers, states: Array, rng: np.random.Generator) -> Array:
    """Evaluate reduced states as the process would, each at a random copy."""
    symmetry = workers.target.symmetry
    if not symmetry:
        return workers.evaluate(states)
    return workers.reduced(None).evaluate(symmetry.scatter(states, rng)) + symmetry.log_weights(
        states
    )


def weigh(workers: Workers, budget: Budget, fit: Fit, rng: np.random.Generator, n: int) -> Fit:
    """Estimate the mass that each component is responsible for, whether or not chains mixed.

    The `n` fresh draws join the pool, and count for as much as their importance weights are even.
    """
    pool, weights = fit.pool, fit.weights / fit.weights.sum()
    even = 0.6 * weights + 0.4 / len(weights)  # so that light components are seen too
    proposal = replace(fit, weights=even).mixture(budget)
    draws = proposal.draw(rng, n)
    logp = _log_densities(workers, draws, rng)
    parts = proposal.log_parts(draws)
    drawn_by, log_mu = shares_of(parts)[1], shares_of(parts + np.log(weights / even))[0]
    log_ratios = np.where(np.isfinite(logp) & (log_mu > -1e99), logp - log_mu, -np.inf)
    log_mu, shares = shares_of(proposal.log_parts(pool.states) + np.log(weights / even))
    of_pool = np.minimum(pool.logp - log_mu, 1e30)
    log_masses, joined = np.empty(len(weights)), np.zeros((len(weights), len(pool) + n))
    for k, (owned, counts) in enumerate(zip(shares.T * pool.weights, drawn_by.T)):
        rows, drawn = np.flatnonzero(owned > 1e-6 * pool.weights), np.flatnonzero(counts > 1e-6)
        # A component that holds only a sliver of each state has not been visited.
        seen = min(
            owned.sum() ** 2 / (owned**2 @ (1 / pool.worth) + 1e-300), shares[:, k] @ pool.worth
        )
        owned = owned / (owned.sum() + 1e-300)
        estimate = bennett(of_pool[rows], seen * owned[rows], log_ratios[drawn], counts[drawn])
        log_masses[k] = np.log(weights[k]) + estimate
        fresh = np.zeros(n)
        if (top := log_ratios[drawn].max(initial=-np.inf)) > -np.inf:
            fresh[drawn] = counts[drawn] * np.exp(log_ratios[drawn] - top)
            fresh /= fresh.sum()
        # One or two draws always have most of the weight, so they show nothing.
        even_draws = max(1 / float(fresh @ fresh) - 3, 1e-3) if fresh.any() else 0.0
        joined[k] = np.append(seen * owned, even_draws * fresh) / (seen + even_draws + 1e-300)
    log_z = float(log_sum(log_masses))
    masses = np.exp(log_masses - log_z)
    pool = pool.joined(Pool.of(draws, logp), 0.5)
    if not (masses @ joined)[np.isfinite(pool.logp)].sum() > 0:
        raise RestoreError(
            "The density is zero all around the few points where it is not. Rounding does that to "
            "an equality, such as a zero sum of huge values. Rescale the model towards one."
        )
    pool = replace(pool, weights=masses @ joined).part(np.isfinite(pool.logp))
    tours = np.exp(np.minimum(log_ratios - log_z, 50))
    second_moment = np.mean(tours**2 * (drawn_by @ (weights / even)))
    efficiency = min(np.mean(tours * (drawn_by @ (weights / even))), 1) ** 2 / max(second_moment, 1)
    log_ratios[np.isnan(logp)] = np.nan
    pool = pool.thinned(rng, most_draws(budget))
    fit = replace(
        fit, weights=masses + 1e-300, pool=pool, log_z=log_z, efficiency=float(efficiency)
    )
    return replace(fit, draws=draws, log_ratios=log_ratios)


def most_draws(budget: Budget) -> int:
    """Return how many states the pool may hold."""
    return min(c.MOST_DRAWS, budget.most_states())
