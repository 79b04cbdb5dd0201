"""Learn a region's shape by adaptive MCMC, where importance sampling cannot."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymc_restore.adapt.budget import SMALL, Budget
from pymc_restore.adapt.improper import refuse_escape
from pymc_restore.adapt.warmup import Stroll, Trail, move_walkers
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample, fit_component
from pymc_restore.mu.triangular.sparse import MOST_DENSE, fit_sparse, leading_parents
from pymc_restore.tuning.discover.discovery import best_kernel
from pymc_restore.tuning.ensemble import autocorrelation_times
from pymc_restore.tuning.fit.gradients import Match, match_gradients, or_from_draws

_MOST_WINDOWS = 24
_FIRST_WINDOW, _LONGEST_WINDOW = 16, 700  # draws of each walker
_FIRST_DEPTH, _LAST_DEPTH = 5, 8  # long trajectories in a poor first geometry are wasted
_FAR_OUTSIDE = 3.0  # sds
_GAIN = 3.0
_SMALL_MISFIT = 0.6  # which costs about a fifth of the efficiency
_PROGRESS = 0.8  # a misfit that falls by less than this is as low as it will go
_ROUGH = 30.0  # a misfit at which gradients are no better a guide than draws
_USELESS = 6.0  # a misfit at which hardly any draw of the fit has weight
_FAIR_TRY = 0.04  # a share of the calls
_MIXED = 0.3  # an autocorrelation time, as a share of the window
_AMPLE_DRAWS = 900  # for a fit with gradients
_DRAWS_PER_MISFIT = 20
_WEIGHING_DRAWS = 300


@dataclass(frozen=True)
class Walk:
    """The last window's draws, the component fitted to them, and the region's mass.

    `log_ratios` are those of the density to the component at the draws.
    """

    sample: Sample
    logp: Array
    component: Component
    log_ratios: Array
    log_mass: float
    settled: bool
    from_gradients: bool
    calls: int
    mixed: bool = True  # each walker got round all that the others saw


def balance(of_target: Array, of_fit: Array) -> float:
    """Estimate a log mass from log(p / fit) at draws of each, by Bennett's acceptance ratio.

    Either set of draws alone would be off by about half the variance of the ratios.
    """

    def excess(log_mass: float) -> float:
        forth = log_sum(-np.logaddexp(0, log_mass - of_fit)) - np.log(of_fit.size)
        return forth - log_sum(-np.logaddexp(0, of_target - log_mass)) + np.log(of_target.size)

    of_target, of_fit = np.fmin(of_target, 1e30), np.where(of_fit < np.inf, of_fit, -np.inf)
    if not np.isfinite(of_fit).any():
        return float(np.median(of_target))
    low, high = min(of_target.min(), of_fit.max()) - 50, max(of_target.max(), of_fit.max()) + 50
    return float(optimize.brentq(excess, low, high, xtol=1e-3, maxiter=500))


def _moved(old: Component, new: Component, n_effective: float) -> bool:
    """Whether any coordinate's place or width changed by more than noise would do."""
    noise = np.sqrt(4 * np.log(2 * old.loc.size) / n_effective)
    shift = np.abs(new.loc - old.loc) / np.minimum(old.scale, new.scale)
    limit = np.clip(1.5 * noise, 0.7, 1.5)
    return bool(shift.max() > limit or np.abs(np.log(new.scale / old.scale)).max() > 0.85 * limit)


def _pool(trail: Trail) -> tuple[Sample, Array]:
    """Return a window's draws and log densities, less the first few of each walker."""
    burn = min(trail.logp.shape[1] // 4, 10)
    states = trail.states[:, burn:]
    # Walkers that stay in different regions are weighed later, by importance sampling.
    times = autocorrelation_times(states - states.mean(axis=1, keepdims=True))
    flat = states.reshape(-1, states.shape[-1])
    sample = Sample(flat, np.full(len(flat), 1 / len(flat)), 1 / np.quantile(times, 0.75))
    return sample, trail.logp[:, burn:].ravel()


def _fit_draws(sample: Sample, layout: Layout, old: Component) -> Match:
    if layout.size > MOST_DENSE:
        return Match(fit_sparse(sample, None, leading_parents(layout.size), layout))
    return Match(fit_component(sample, layout, old))


def _misfit(component: Component, sample: Sample, logp: Array, layout: Layout) -> float:
    """Return the variance of log(p / fit) over some of the draws."""
    some = slice(None, None, 1 + len(logp) // _WEIGHING_DRAWS)
    return float(np.var(logp[some] - Mixture.single(component, layout).logpdf(sample.states[some])))


def walk(
    workers: Workers,
    budget: Budget,
    component: Component,
    starts: Array,
    rng: np.random.Generator,
    is_known: Callable[[Array, Array], bool] = lambda *_: False,
) -> Walk | None:
    """Alternate MCMC in the component's latent space with refitting it, in growing windows.

    Gives None once `is_known(states, logp)` says that the walkers have left for a known region.
    """
    layout, last, kind = budget.layout, workers.evaluate(starts), best_kernel(workers, starts)
    # From far outside a component, its flow would throw the walkers straight at its centre.
    distance = (
        np.sqrt(np.mean(((starts - component.loc) / component.scale)[:, layout.n_tables :] ** 2))
        if budget.reals
        else 0
    )
    if distance > _FAR_OUTSIDE:
        component = replace(component, scale=component.scale * distance)
    with_gradients = kind == HAMILTONIAN and budget.reals > SMALL
    kernel, spacing = LocalKernel(kind), budget.moves_to_forget(kind)
    longest = min(_LONGEST_WINDOW, budget.most_states() // len(starts))
    n, fit, record, calm = _FIRST_WINDOW, Match(component), np.inf, [False]
    spent, allowed = 0, budget.walk_calls(kind)
    stale, read_at = False, 0  # whether the walkers have moved on since the links were read
    for window in range(_MOST_WINDOWS):
        kernel = replace(kernel, depth=min(_FIRST_DEPTH + window // 2, _LAST_DEPTH))
        stroll = Stroll(Mixture.single(fit.component, layout, 0.01), kernel, n, spacing, _GAIN)
        trail = move_walkers(workers, stroll, starts, last, rng)
        starts, last, spent = trail.states[:, -1], trail.logp[:, -1], spent + trail.calls
        refuse_escape(workers.target, starts)
        if is_known(starts, last):
            return None
        (sample, logp), old = _pool(trail), fit
        kernel = replace(kernel, step=float(np.median(trail.steps)))
        stuck = (np.ptp(sample.states, axis=0)[layout.n_discrete :] == 0).any()
        if with_gradients and not stuck:
            # Links read far from the mass can be wrong. A reading takes a call for each
            # coordinate, so it waits until the walkers have spent as many, or are at rest.
            stale |= not calm[-1]
            if read := stale and (not read_at or calm[-1] or spent - read_at >= layout.size):
                stale, read_at = False, spent
            fit = match_gradients(workers, sample, None if read else old.sparsity, rng) or old
        elif not stuck:
            fit = _fit_draws(sample, layout, old.component)
        calm.append(fit is not old and not _moved(old.component, fit.component, sample.n_effective))
        news = f"{len(logp):,} draws" + f", misfit {fit.misfit:.3g}" * with_gradients
        budget.report("fitting", spent / allowed, news + ", still moving" * (not calm[-1]))
        if with_gradients:
            parents = fit.sparsity.dense.max() if fit.sparsity else np.inf
            # Few draws settle a nearly normal fit with few parents, but not a curved one.
            needed = min(_AMPLE_DRAWS, 190 + 8 * parents + _DRAWS_PER_MISFIT * fit.misfit)
            ample = (len(logp) > needed or n == longest) and not stale
            done = fit.misfit < _SMALL_MISFIT or (ample and not fit.misfit < _PROGRESS * record)
            done, growth, record = (
                done or len(logp) > 2 * _AMPLE_DRAWS,
                1.8,
                min(record, fit.misfit),
            )
        else:
            growth = min(3.0, 1.1 * budget.walk_draws / sample.n_effective)
            misfit = _misfit(fit.component, sample, logp, layout)
            # More draws only remove noise, and cannot mend a shape that the fit does not have.
            futile = spent > _FAIR_TRY * allowed and misfit > max(_PROGRESS * record, _USELESS)
            done, record = futile or sample.n_effective > 0.7 * budget.walk_draws, misfit
        if calm[-1] and done:
            break
        if spent + trail.calls > allowed:
            if budget.meter.left < 2 * spent:
                budget.cuts.add(Flag.CUT_FIT)
            break
        growth = min(growth if calm[-1] else 1.3, (allowed - spent) / trail.calls)
        if not with_gradients:
            spacing = int(np.ceil(spacing * max(1.0, growth * n / longest)))
        n = int(np.clip(n * growth, _FIRST_WINDOW, longest))
    if with_gradients and _ROUGH < fit.misfit < np.inf and layout.size <= MOST_DENSE:
        fit = fit._replace(component=or_from_draws(fit.component, sample, budget))
    mixture = Mixture.single(fit.component, layout)
    draws = mixture.draw(rng, min(len(logp), _WEIGHING_DRAWS))
    of_fit = np.fmax(workers.evaluate(draws), -np.inf) - mixture.logpdf(draws)
    log_ratios = logp - mixture.logpdf(sample.states)
    fitted, log_mass = replace(fit.component, mode=component.mode), balance(log_ratios, of_fit)
    # One window in a heavy tail can look like a move, but not several in a row.
    settled = any(calm[-3:])
    slowest = np.quantile(autocorrelation_times(trail.states), 0.9)
    mixed = bool(slowest < _MIXED * trail.logp.shape[1])
    return Walk(sample, logp, fitted, log_ratios, log_mass, settled, with_gradients, spent, mixed)
