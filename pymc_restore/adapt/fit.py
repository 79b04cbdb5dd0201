"""The one fit of a component: to draws, to gradients or to values, as held-out tours decide."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from pymc_restore.adapt.pool import Pool
from pymc_restore.adapt.sparsity import mean_curvature, read_sparsity
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture, log_sum
from pymc_restore.mu.triangular.component import MOST_DENSE, Component, lifted
from pymc_restore.mu.triangular.curvature import fit_curvature
from pymc_restore.mu.triangular.fit import Sample, enough_to_fit
from pymc_restore.mu.triangular.sparse import (
    Sparsity,
    fit_component,
    fit_diagonal,
    fit_sparse,
)
from pymc_restore.mu.triangular.values import fit_to_values

_SAME_PLACE = 0.05  # sds; the optimiser's finite differences would count many times over
_FEWEST_GRADIENTS = 24


def _spread(log_ratios: Array, weights: Array) -> float:
    low, high = np.quantile(log_ratios, [0.16, 0.84], weights=weights, method="inverted_cdf")
    return float(high - low) / 2


def tilt(log_ratios: Array, weights: Array) -> float:
    """Return how far to lean towards the highest p / mu, which make long tours, without noise."""
    spread = min(_spread(log_ratios, weights), 1e100)
    return 1 / max(2.0, spread, spread**2 / 4)


def soft_mean(log_ratios: Array, weights: Array, power: float) -> float:
    """Return the mean of log(p / mu), leaning towards its highest values: a Renyi divergence."""
    middle = np.quantile(log_ratios, 0.5, weights=weights, method="inverted_cdf")
    excess = np.minimum(log_ratios - middle, 1e30)
    # No tour stays so long that its length is p / mu, since local moves lead out of a pocket.
    leaning = np.minimum(power * excess, 3 + np.log(np.maximum(power * excess - 2, 1)))
    return float(middle + log_sum(leaning + np.log(weights + 1e-300)) / power)


def _ranked(ratios: list[Array], weights: Array, power: float) -> Array:
    """Return each fit's divergence, plus a constant, from its log(p / fit) at held-out states.

    The mean takes a tail that those lack for wasted mass, so between close fits the variance tells.
    """
    means = np.array([soft_mean(x, weights, power) for x in ratios])
    close = means <= means.min() + c.STALLED
    halves = np.array([weights @ (x - weights @ x) ** 2 / 2 for x in ratios])
    return np.where(close, means.min() + np.minimum(halves - halves[close].min(), c.STALLED), means)


def log_price(budget: Budget, mu_work: float, divergence: float) -> float:
    """Return the log work of an effective tour, plus a constant: the one cost of a mu."""
    work = budget.work(budget.kind, mu_work)
    return float(np.log(work) + c.PRICE_OF_MISFIT * np.log1p(max(divergence, 0)))


class Fitter:
    """Fits components in one round. `allowance` is the work that an optional fit may take."""

    def __init__(
        self,
        workers: Workers,
        budget: Budget,
        rng: np.random.Generator,
        allowance: float,
        sparsity: Sparsity | None,
    ) -> None:
        self.workers, self.budget, self.rng, self.allowance = workers, budget, rng, allowance
        self.layout, size = budget.target.layout, budget.target.layout.size
        # Links that were read far from the mass can be wrong, so they are read again if cheap.
        self.sparsity = None if size * (budget.work(budget.kind) + 3e5) < allowance else sparsity

    def _to_gradients(self, pool: Pool) -> Iterator[Component]:
        """Yield ever dearer fits: independent normals, a sparse map, and a dense normal."""
        n = int(min(len(pool), c.MOST_GRADIENTS, 1.5 / (pool.weights @ pool.weights)))
        states = pool.states[pool.resample(self.rng, n)]
        gradients = self.workers.gradients(states)
        finite = np.isfinite(gradients[:, self.layout.n_discrete :]).all(axis=1)
        states, gradients, n = states[finite], gradients[finite], int(finite.sum())
        if n < _FEWEST_GRADIENTS or not np.ptp(states[:, self.layout.n_discrete :], axis=0).all():
            return
        self.budget.spend(n * self.budget.work(self.budget.kind))
        sample = Sample(states, np.full(n, 1 / n), min(pool.n_effective / n, 1.0))
        yield fit_diagonal(sample, gradients, self.layout)
        self.sparsity = self.sparsity or read_sparsity(self.workers, states, gradients)
        self.budget.spend(self.layout.size * (n * 700 + 2e5))
        yield fit_sparse(sample, gradients, self.sparsity, self.layout)
        size, call = self.budget.reals, self.budget.work(self.budget.kind)
        work = size * (c.HESSIANS * call + size * (300 + size / 2))
        if size <= c.MOST_CURVED and work < 3 * self.allowance:
            self.budget.spend(work)
            precision = mean_curvature(self.workers, states, gradients, c.HESSIANS)
            yield fit_curvature(sample, gradients, precision, self.layout)

    def _to_draws(self, pool: Pool, needed: bool) -> Iterator[Component]:
        size = self.layout.size
        work = (size - self.layout.n_tables) * (2e5 + len(pool) * (400 + 6 * min(size, MOST_DENSE)))
        if needed or (size <= MOST_DENSE and work < self.allowance):
            self.budget.spend(work)
            yield fit_component(pool.sample, self.layout)

    @cached_property
    def _marginal(self) -> "Fitter":
        """A fitter of the unknowns that are not whitened."""
        whole, latents = self.budget.target, self.layout.whitened
        assert whole.whitening
        target = whole.marginal(whole.whitening, self.rng.standard_normal(latents.sum()))
        target = target.reduced(whole.symmetry and whole.symmetry.without(latents))
        budget = self.budget.on(target)
        return Fitter(self.workers.on(target), budget, self.rng, self.allowance, None)

    def _latent_misfit(self, pool: Pool) -> float:
        """Return about the divergence that is left if the whitened latents stay as they are."""
        states = pool.states[pool.resample(self.rng, _FEWEST_GRADIENTS)]
        residuals = (self.workers.gradients(states) + states)[:, self.layout.whitened]
        return float(np.nan_to_num(np.quantile((residuals**2).sum(axis=1), 0.75) / 4))

    def _with_whitened(self, pool: Pool) -> Iterator[Component]:
        """Fit the other unknowns alone, and then all together if the latents have much to gain."""
        latents, marginal = self.layout.whitened, self._marginal
        if not latents.all():
            logp = pool.logp + (pool.states[:, latents] ** 2).sum(axis=1) / 2
            others = replace(pool, states=pool.states[:, ~latents], logp=logp)
            fits = marginal._candidates(others)
            yield from [lifted(x, latents) for x in fits]
        if not self.budget.target.has_gradient:
            yield from self._to_draws(pool, False)
        elif self._latent_misfit(pool) > c.LATENT_MISFIT:
            yield from islice(self._to_gradients(pool), 1, 2)

    def _candidates(self, pool: Pool) -> list[Component]:
        if self.layout.whitened.size:
            return list(self._with_whitened(pool))
        by_gradients = self.budget.target.has_gradient and self.budget.reals > c.SMALL
        fits = list(self._to_gradients(pool)) if by_gradients else []
        if pool.n_effective > enough_to_fit(self.layout) / 4:
            fits += self._to_draws(pool, not fits)
        if fits and self.layout.size <= c.SMALL:  # values foretell a tail that no tour has reached
            rows = pool.resample(self.rng, c.SHARPENING_STATES)
            # The draws' warps would cut that tail off again.
            unwarped = replace(fits[-1], rows=[replace(x, warp=None) for x in fits[-1].rows])
            fits += self._to_values(unwarped, pool.states[rows], pool.logp[rows])
        return fits

    def _to_values(self, old: Component, states: Array, logp: Array) -> Iterator[Component]:
        cells = np.rint((states - old.loc) / old.scale / _SAME_PLACE)
        rows = np.sort(np.unique(cells, axis=0, return_index=True)[1])
        values = (states[rows] - self.layout.lower)[:, : self.layout.n_tables].astype(int)
        tables = sum(np.log(table[x]) for table, x in zip(old.tables, values.T))
        if found := fit_to_values(old, states[rows], logp[rows] - tables):
            yield found.component

    def refit(
        self, old: Component, pool: Pool, seen: tuple[Array, Array] | None = None
    ) -> tuple[Component, float]:
        """Return the cheapest of a component and its refits, and the fall in log cost.

        The pool's `logp` is the density to fit. `seen` has other states near it, with that density,
        whatever they were evaluated for.
        """
        if len(pool) < 2 * c.CHAINS:
            return old, 0.0
        train, held = pool.split()
        with np.errstate(all="ignore"):
            fits = [old, *self._candidates(train)]
            fits += self._to_values(old, *seen) if seen and len(seen[0]) else ()
            mixtures = [Mixture.single(fit, self.layout, TAIL_SHARE) for fit in fits]
            ratios = [np.fmin(held.logp - x.logpdf(held.states), 1e30) for x in mixtures]
        power = np.median([tilt(x, held.weights) for x in ratios])
        means = _ranked(ratios, held.weights, power)
        least = _spread(ratios[means.argmin()], held.weights) ** 2 / 2  # its divergence, if normal

        def price(k: int, least: float) -> float:
            return log_price(self.budget, mixtures[k].cost, least + means[k] - means.min())

        best = min(range(len(fits)), key=lambda k: price(k, min(least, c.LARGE_DIVERGENCE)))
        return fits[best], price(0, least) - price(best, least)

    def diagonal(self, old: Component, pool: Pool) -> Component:
        """Return the independent normals that nutpie would precondition with, if a pool allows."""
        with np.errstate(all="ignore"):
            return next(self._to_gradients(pool), old)

    def follow(self, old: Component, pool: Pool) -> Component:
        """Fit the curvature around chains that are still on their way, whose draws show no more."""
        if len(pool) < 2 * c.CHAINS:
            return old
        train, held = pool.split()
        with np.errstate(all="ignore"):
            fits = list(self._to_gradients(train)) or [old]
            at = held.states[:: len(held) // 100 + 1]
            found = at, np.nan_to_num(self.workers.gradients(at)), self.layout.n_discrete
            mixtures = [Mixture.single(fit, self.layout) for fit in fits]
            misfits = [
                np.log(x.fisher_divergences(*found) + 1).mean()
                + np.log(self.budget.work(mu=x.cost))
                for x in mixtures
            ]
        return fits[int(np.argmin(misfits))]


def share_of(pool: Pool, shares: Array) -> Pool:
    """Return the part of a pool that a component is responsible for, with that part's density."""
    return replace(pool, logp=pool.logp + np.log(shares + 1e-300)).part(shares + 1e-300)
