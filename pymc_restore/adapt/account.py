"""Hold mu to what the search found: each maximum is covered, measured to be light, or reported.

A poor fit misjudges a mode's mass by tens in the logarithm, and the mode then gets no draws to
improve that fit. So one that falls short is sampled and fitted by itself, and put back.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_restore.adapt.fit import Fitter
from pymc_restore.adapt.grow import balanced
from pymc_restore.adapt.pool import Pool, autocorrelation_times
from pymc_restore.adapt.warmup import Moves, move_states, warm_up
from pymc_restore.adapt.weigh import Fit, weigh
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.search.laplace import Maximum

_REFITS, _DEPTH = 3, 6
_REACH = 30.0  # widths of a maximum
_STAND_INS = 8  # for each maximum
_MOST_TRIES = 3  # for one maximum


@dataclass
class Claim:
    """A mode's claim to mass, which may be `doubt` more in the logarithm.

    `rivals` is the log mass of all the maxima that were approximated in the same way. Once the
    mode has been sampled, it has a `pool`, and its `state` is a typical one.
    """

    state: Array
    logp: float
    component: Component
    log_mass: float
    doubt: float
    rivals: float
    pool: Pool | None = None
    tries: int = 0
    was_lacking: bool = False  # once measured
    is_carried: bool = False  # from other coordinates, whose normals a map has since bettered

    def shortfall(self, log_z: float) -> float:
        """Return how far its kind of approximation falls short of the evidence, until measured."""
        return 0.0 if self.pool or self.is_carried else max(log_z - self.rivals, 0)

    def most(self, log_z: float) -> float:
        """Return the greatest share of the mass that it may have."""
        total = log_z if self.pool else min(log_z, self.rivals)
        doubt = max(self.doubt, self.shortfall(log_z) / 2)
        return float(np.exp(min(self.log_mass + doubt - total, 0)))

    def likely(self, log_z: float) -> float:
        """Return the share of the mass that it seems to have."""
        total = np.logaddexp(log_z, self.log_mass) if self.pool else max(log_z, self.rivals)
        return float(np.exp(self.log_mass - total))


def claims_of(maxima: list[Maximum]) -> list[Claim]:
    """Return the claims of maxima that one search found."""
    rivals = float(log_sum(np.array([-np.inf, *(x.log_mass for x in maxima)])))
    return [Claim(x.centre, x.height, x.component(), x.log_mass, x.doubt, rivals) for x in maxima]


def _sampled_alone(
    workers: Workers, budget: Budget, claim: Claim, rng: np.random.Generator
) -> None:
    """Run chains that never regenerate from a claim's state, and fit and weigh what they visit."""
    layout, kernel = budget.target.layout, LocalKernel(budget.kind, depth=_DEPTH)
    states, spacing = np.tile(claim.state, (c.CHAINS, 1)), budget.moves_to_forget(kernel.kind)
    work = spacing * budget.calls_per_move(kernel.kind) * budget.work(kernel.kind) * c.CHAINS
    draws, before = c.MENDING_DRAWS.buys(work), budget.target.meter.spent
    fitter = Fitter(workers, budget, rng, c.MENDING_DRAWS.work, None)
    for _ in range(_REFITS):
        mu = Mixture.single(claim.component, layout)
        kernel, states, _ = warm_up(workers, mu, kernel, states, max(draws * spacing // 3, 8), rng)
        moves = Moves(mu, kernel, draws, spacing)
        trace = move_states(workers, moves, states, workers.evaluate(states), rng)
        states, pool = (
            trace.states[:, -1],
            Pool.of(np.concatenate(trace.states), trace.logp.ravel()),
        )
        worth = 1 / np.quantile(autocorrelation_times(list(trace.states)), 0.75)
        pool = replace(pool, worth=pool.worth * worth, tours=pool.tours // draws)
        claim.component, gain = fitter.refit(claim.component, pool)
        if gain < c.STALLED:
            break
    alone = weigh(workers, budget, Fit([claim.component], np.ones(1), pool), rng, len(pool))
    ratios = pool.logp - alone.mixture(budget).logpdf(pool.states)
    middle = np.argsort(ratios)[len(pool) // 2]
    claim.state, claim.logp, claim.pool = pool.states[middle], pool.logp[middle], pool
    spread = np.ptp(np.quantile(ratios, [0.05, 0.95])) / 3  # an sd that one far draw cannot move
    claim.log_mass, claim.doubt, claim.tries = alone.log_z, float(spread), claim.tries + 1
    budget.spend((budget.target.meter.spent - before) * budget.work(kernel.kind))


@dataclass
class Account:
    """The claims on a posterior."""

    claims: list[Claim]
    layout: Layout

    @cached_property
    def _nearest(self) -> Mixture:
        return Mixture.of(
            [x.component for x in self.claims], np.ones(len(self.claims)), self.layout
        )

    @cached_property
    def _stand_ins(self) -> tuple[Array, Array, Array]:
        """Draws of the claims' own components, the claim of each, and the density it expects."""
        count, components = len(self.claims), [x.component for x in self.claims]
        cores = Mixture.of(components, np.ones(count), self.layout, 1e-9)
        n = min(_STAND_INS * count, c.MOST_VALUES // self.layout.size)
        parts = cores.log_parts(states := cores.draw(np.random.default_rng(0), n))
        owners, log_masses = parts.argmax(axis=1), np.array([x.log_mass for x in self.claims])
        return states, owners, log_masses[owners] + parts.max(axis=1) + np.log(count)

    def _log_ratios(self, mu: Mixture) -> Array:
        """Return log(p / mu) for each claim.

        In many dimensions, mu's heavy tails peak far above any maximum. So a centre is no test of
        them, and until a claim has a typical state, its approximation stands in for one.
        """
        at_states = [x.logp for x in self.claims] - mu.logpdf(
            np.array([x.state for x in self.claims])
        )
        states, owners, logp = self._stand_ins
        ratios = logp - mu.logpdf(states)
        for k in (k for k in np.unique(owners) if not self.claims[k].pool):
            at_states[k] = np.fmax(at_states[k], np.median(ratios[owners == k]))
        return at_states

    def owed(self, fit: Fit, mu: Mixture) -> list[Claim]:
        """Return the claims that neither the pool nor a `mu` does justice to, the largest first."""
        if not self.claims:
            return []
        pool = fit.pool
        nearest = np.fmax(self._nearest.log_parts(pool.states), -1e300).argmax(axis=1)
        # A plateau has no maximum, and its states must not pass for those of the nearest one.
        shapes = np.array([(x.component.loc, x.component.scale) for x in self.claims])
        centres, widths = shapes[nearest, :, self.layout.n_tables :].swapaxes(0, 1)
        near = np.abs(pool.states[:, self.layout.n_tables :] - centres) <= _REACH * widths
        shares = np.bincount(nearest, pool.weights * near.all(axis=1), len(self.claims))
        ratios = pool.logp - mu.logpdf(pool.states)
        usual = np.quantile(ratios, 0.95, weights=pool.weights, method="inverted_cdf")
        excesses = self._log_ratios(mu) - max(usual, fit.log_z)
        # Where normals miss most of the mass, as in a funnel, covering one does not cover its mode.
        owed = [
            x
            for x, share, excess in zip(self.claims, shares, excesses)
            if x.most(fit.log_z) > max(c.LIGHT, share * np.exp(c.POCKET))
            and (excess > 1 or x.shortfall(fit.log_z) > c.POCKET)
        ]
        return sorted(owed, key=lambda x: -x.likely(fit.log_z))

    def mended(
        self, workers: Workers, budget: Budget, fit: Fit, rng: np.random.Generator, n: int
    ) -> Fit:
        """Measure what is owed, and give mu what is heavy. It is weighed by `n` draws."""
        # One poor fit of several modes weighs them at random, and cannot show what it owes.
        heavy = [x for x in self.claims if x.log_mass > x.rivals - c.POCKET and not x.pool]
        if 1 < len(heavy) <= c.MOST_DOUBTED + 1 and fit.divergence > c.LARGE_DIVERGENCE:
            for claim in heavy:
                _sampled_alone(workers, budget, claim, rng)
            vars(self).pop("_nearest", None)
            fit = balanced(budget, weigh(workers, budget, _with(fit, heavy), rng, n))
        while owed := [x for x in self.owed(fit, fit.mixture(budget)) if x.tries < _MOST_TRIES]:
            # Each mode that mu turns out to lack earns the work of measuring another. Chains that
            # wander off into mass that it has earn nothing.
            wasted = sum(x.tries - x.was_lacking for x in self.claims)
            if wasted >= c.MOST_DOUBTED and owed[0].likely(fit.log_z) < c.UNSEEN_MASS:
                break
            _sampled_alone(workers, budget, owed[0], rng)
            del self._nearest
            if missing := [x for x in self.owed(fit, fit.mixture(budget)) if x.pool]:
                fit = balanced(budget, weigh(workers, budget, _with(fit, missing), rng, n))
        return fit


def _with(fit: Fit, claims: list[Claim]) -> Fit:
    """Add the components and the draws of modes that have been sampled."""
    pool, weights = fit.pool, fit.weights / fit.weights.sum()
    for claim in claims:
        assert claim.pool
        claim.was_lacking = claim.likely(fit.log_z) > c.LIGHT
        share = np.clip(claim.likely(fit.log_z), c.EVEN_SHARE, 1 - c.EVEN_SHARE)
        pool, weights = pool.joined(claim.pool, share), np.append((1 - share) * weights, share)
    components = [*fit.components, *(x.component for x in claims)]
    return replace(fit, components=components, weights=weights, pool=pool)
