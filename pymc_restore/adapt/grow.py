"""Adapt mu to the pool: refit it, add components where it falls short, and drop idle ones.

Adding is boosting, as in Miller, Foti and Adams, arXiv:1611.06585.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2

from pymc_restore.adapt.exploration import Exploration
from pymc_restore.adapt.fit import Fitter, log_price, share_of, soft_mean, tilt
from pymc_restore.adapt.pool import Pool
from pymc_restore.adapt.weigh import Fit, shares_of, weigh
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.model.python.memory import seen_states
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component, gaussian, lifted
from pymc_restore.mu.triangular.fit import blank_component, fit_normal
from pymc_restore.mu.triangular.unpack import components_of

_FEWEST_STATES = 8
_DOF, _RADIUS = 6.0, 1.15  # a pocket reaches further than the states that were seen in it


def _spanning(pool: Pool, widths: Array, layout: Layout) -> Component:
    """Return independent coordinates that span some states, each with its own `widths`."""
    blank = blank_component(pool.sample, layout)[0]
    return gaussian(blank.loc, np.hypot(blank.scale, widths) / np.sqrt(2), None, blank.tables)


def first_fit(
    workers: Workers, budget: Budget, seen: Exploration, rng: np.random.Generator, n: int
) -> Fit:
    """Give each maximum its normal approximation, and the particles that those miss one more."""
    layout, particles = budget.target.layout, seen.particles
    pool = Pool.of(particles.states, particles.logp)
    maxima = seen.listed() if seen.crowded else seen.heavy(c.NEGLIGIBLE)
    components, missed = [x.component() for x in maxima], np.ones(len(pool), bool)
    log_masses = np.array([x.log_mass for x in maxima])
    weights = np.exp(log_masses - log_masses.max(initial=-np.inf))
    if maxima:
        log_mu = Mixture.of(components, weights, layout).logpdf(pool.states)
        missed = ~(pool.logp - log_mu < log_sum(log_masses) + c.POCKET)
    if missed.any():
        components.append(_spanning(pool.part(missed), particles.widths, layout))
        weights = np.append(weights, missed.mean() * max(weights.sum(), 1))
    if seen.earlier:
        components += components_of(seen.earlier.packed)
        weights = np.append(weights, seen.earlier.weights * weights.sum())
    # The particles may have yet to reach the mass, so they show little of where it is.
    pool = replace(pool, worth=np.full(len(pool), 0.3))
    fit = weigh(workers, budget, Fit(components, weights + 1e-300, pool), rng, n)
    return balanced(budget, replace(fit, weights=fit.weights + c.LEAST_MASS), bool(seen.earlier))


def _refitted(fitter: Fitter, fit: Fit) -> tuple[Fit, float]:
    """Make one step of expectation-maximisation. Also return the fall in log cost."""
    mixture, pool = fit.mixture(fitter.budget), fit.pool
    log_mu, shares = shares_of(mixture.log_parts(pool.states))
    states, logp = seen_states(fitter.budget.target)
    seen_shares = shares_of(mixture.log_parts(states))[1]
    components, gain = list(fit.components), 0.0
    for k, (share, near) in enumerate(zip(shares.T, seen_shares.T)):
        weights, mass = pool.weights * share, pool.weights @ share
        ratios = np.minimum(pool.logp - log_mu, 1e30)
        misfit = weights @ (ratios - weights @ ratios / (mass + 1e-300)) ** 2 / 2
        if share.sum() > _FEWEST_STATES and fit.drifting:
            components[k], gain = fitter.follow(components[k], share_of(pool, share)), np.inf
        elif share.sum() > _FEWEST_STATES and misfit > c.GOOD_FIT / (4 * len(components)):
            seen = states[near > 0.1], logp[near > 0.1] + np.log(near[near > 0.1])
            components[k], saved = fitter.refit(components[k], share_of(pool, share), seen)
            gain += mass * saved
    return replace(fit, components=components), gain


def _clusters(states: Array, layout: Layout, rng: np.random.Generator) -> list[Array]:
    """Group some states by k-means, in units in which a gap in any one coordinate is wide."""
    count = int(np.clip(len(states) // (10 + 3 * states.shape[1]), 2, c.MOST_NEW_COMPONENTS))
    quarters = np.diff(np.quantile(states, np.linspace(0, 1, 5), axis=0), axis=0)
    units = np.maximum(quarters.min(axis=0), 0.02 * states.std(axis=0)) + 1e-300
    units[: layout.n_discrete] = np.maximum(units[: layout.n_discrete], 0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty clusters
        labels = kmeans2((states - states.mean(axis=0)) / units, count, minit="++", seed=rng)[1]
    return [labels == label for label in range(count)]


def _boosted(fitter: Fitter, fit: Fit, only_outliers: bool = False) -> Fit:
    """Add components where the pool's residual, p / mu, is largest."""
    pool, layout = fit.pool, fitter.layout
    others = ~layout.whitened if layout.whitened.size else np.ones(layout.size, bool)
    residuals = np.fmin(pool.logp - fit.mixture(fitter.budget).logpdf(pool.states), 1e30)
    levels = [c.RESIDUAL_SHARE, 0.5, 1 - c.RESIDUAL_SHARE]
    low, usual, high = np.quantile(residuals, levels, weights=pool.weights, method="inverted_cdf")
    # Where mu fits all but a few pockets, only those need covering.
    least = max(high, min(usual + 1, (usual + residuals.max()) / 2))
    if only_outliers:
        least = usual + c.OUTLYING * (c.POCKET + usual - low)
    worst = np.flatnonzero(residuals >= least)
    if worst.size < 2 * _FEWEST_STATES:
        return fit
    clusters = _clusters(pool.states[worst][:, others], layout, fitter.rng)
    places = [np.isin(np.arange(len(pool)), worst[members]) for members in clusters]
    components, weights = list(fit.components), fit.weights.tolist()
    for place in (x for x in places if x.sum() >= _FEWEST_STATES):
        pocket = pool.part(place)
        states = pocket.states[rows := pocket.resample(fitter.rng, len(pocket))]
        if min(len(np.unique(x)) for x in [rows, *states.T[layout.n_tables :]]) >= _FEWEST_STATES:
            own_layout = layout.without(~others)
            wide = lifted(fit_normal(states[:, others], own_layout, 0.1), ~others)
            wide = replace(wide, dof=_DOF, radius=_RADIUS)
            components.append(fitter.refit(wide, pocket)[0] if layout.size > c.SMALL else wide)
            weights.append(max(pool.weights @ place, c.EVEN_SHARE))
    return replace(fit, components=components, weights=np.array(weights))


def balanced(budget: Budget, fit: Fit, may_drop: bool = False) -> Fit:
    """Choose the weights, and any components to do without, that make tours cheapest."""
    pool, layout = fit.pool, budget.target.layout
    weights = fit.weights / fit.weights.sum()
    parts = np.fmax(fit.mixture(budget).log_parts(pool.states), -1e30) - np.log(weights)
    works = np.array([Mixture.single(x, layout).cost for x in fit.components])
    power = tilt(pool.logp - log_sum(parts + np.log(weights)), pool.weights)
    top = parts.max(axis=1)
    densities = np.exp(parts - top[:, None])

    def residuals(weights: Array) -> Array:
        return pool.logp - top - np.log(densities @ weights / weights.sum() + 1e-300) - fit.log_z

    def price(weights: Array) -> float:
        # A pocket costs more than the pool shows, so a component's work is discounted.
        divergence = soft_mean(residuals(weights), pool.weights, power)
        return log_price(budget, c.POCKET_DISCOUNT * works @ (weights > 0), divergence)

    masses, lowest, before = weights, price(weights), residuals(weights)
    covered = np.maximum(
        before, np.quantile(before, 0.5, weights=pool.weights, method="inverted_cdf")
    )
    for k in np.argsort(masses, kind="stable")[:-1] if may_drop else ():
        without = weights * (np.arange(len(weights)) != k)
        # No saving is worth a mode.
        lost = pool.weights @ (residuals(without) > covered + 2 * c.POCKET)
        if masses[k] < c.LEAST_MASS or (lost < 10 * c.LEAST_MASS and price(without) < lowest):
            weights, lowest = without, price(without)
    for _ in range(3 * may_drop):
        leaning = pool.weights * np.exp(np.clip(power * residuals(weights), -30, 3))
        pull = leaning / (densities @ weights + 1e-300) @ densities * weights.sum() / leaning.sum()
        weights = weights * np.clip(pull, 0.7, 3)
    # Mu flatters the pool that it was fitted to, but not its own fresh draws.
    fresh = fit.log_ratios[np.isfinite(fit.log_ratios)]
    shortfall = fit.log_z - np.quantile(fresh, 0.85) if fresh.size else 0.0
    divergence = max(np.minimum(residuals(weights), 1e30) @ pool.weights, shortfall, 0)
    kept = np.flatnonzero(weights)
    weights = (1 - c.EVEN_SHARE) * weights[kept] / weights.sum() + c.EVEN_SHARE / kept.size
    components = [fit.components[k] for k in kept]
    return replace(fit, components=components, weights=weights, divergence=divergence)


def _with_spoilt_undone(old: Fit, new: Fit) -> Fit | None:
    """Put back the components that lost their mass in a refit, if any did.

    One short walk in a light mode is both fitted and held out, so nothing else shows an overfit.
    """
    components, weights = list(new.components), new.weights.copy()
    shrunk = np.flatnonzero(weights[: old.weights.size] < old.weights * np.exp(-c.POCKET))
    spoilt = [k for k in shrunk if components[k] is not old.components[k]]
    for k in spoilt:
        components[k], weights[k] = old.components[k], old.weights[k]
    return replace(new, components=components, weights=weights) if spoilt else None


def adapt_mu(
    workers: Workers,
    budget: Budget,
    fit: Fit,
    rng: np.random.Generator,
    work: float,
    n: int,
    may_grow: bool = True,
) -> Fit:
    """Improve mu after a round of so much `work`, and weigh it by `n` draws.

    Components are added to a fair fit, and to a poor one if it `may_grow`.
    """
    fitter, old = Fitter(workers, budget, rng, work, fit.sparsity), fit

    def settled(fit: Fit) -> Fit:
        fit = weigh(workers, budget, fit, rng, n)
        if not fit.drifting and (undone := _with_spoilt_undone(old, fit)):
            fit = weigh(workers, budget, undone, rng, n)
        return balanced(budget, fit, may_drop=True)

    if may_grow and not fit.drifting:  # or the refit would stretch a component over a new mode
        fit = _boosted(fitter, fit, only_outliers=True)
    fit, gain = _refitted(fitter, fit)
    fair, grown = fit.divergence < 2 * c.POCKET, fit
    if not fit.drifting and (fair or (may_grow and gain < 2 * c.STALLED)):
        grown = _boosted(fitter, fit)
    grown = settled(grown)
    # A poor fit gains from a further component only if that takes in a mode of its own.
    if (
        not fair
        and len(grown.components) > len(fit.components)
        and grown.divergence > fit.divergence / 2
    ):
        grown = settled(replace(fit, pool=grown.pool))
    return replace(grown, stalled=gain < c.STALLED, sparsity=fitter.sparsity)
