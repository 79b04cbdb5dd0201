"""Learn a region's shape by adaptive MCMC, where importance sampling cannot."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymc_restore._jit import Array
from pymc_restore.local.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.process.walkers import Stroll, move_walkers
from pymc_restore.regeneration.component import Component
from pymc_restore.regeneration.fit import Sample, fit_component
from pymc_restore.regeneration.mixture import Mixture, log_sum
from pymc_restore.regeneration.sparse import Sparsity, fit_sparse
from pymc_restore.tuning.budget import SMALL, Budget
from pymc_restore.tuning.discover.discovery import best_kernel
from pymc_restore.tuning.discover.improper import refuse_escape
from pymc_restore.tuning.ensemble import autocorrelation_times
from pymc_restore.tuning.fit.sparsity import MOST_DENSE, leading_parents, read_sparsity
from pymc_restore.workers import Workers

_MOST_WINDOWS = 24
_FIRST_WINDOW, _LONGEST_WINDOW = 16, 700  # draws of each walker
_FIRST_DEPTH, _LAST_DEPTH = 5, 8  # long trajectories in a poor first geometry are wasted
_SMALL_MISFIT = 0.25  # a variance of log(p / mu) that costs a fifth of the efficiency
_PROGRESS = 0.8  # a misfit that falls by less than this is as low as it will go
_ENOUGH_WITH_GRADIENTS = 1200
_WALLED = 0.1  # the share of a fit's draws that have no density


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


def balance(of_target: Array, of_fit: Array) -> float:
    """Estimate a log mass from log(p / fit) at draws of each, by Bennett's acceptance ratio.

    Either set of draws alone would be off by about half the variance of the ratios.
    """

    def excess(log_mass: float) -> float:
        forth = log_sum(-np.logaddexp(0, log_mass - of_fit)) - np.log(of_fit.size)
        return forth - log_sum(-np.logaddexp(0, of_target - log_mass)) + np.log(of_target.size)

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


def _alone(component: Component, workers: Workers, tail_share: float = 1e-9) -> Mixture:
    return Mixture.of([component], np.ones(1), workers.target.layout, tail_share)


def _fit_with_gradients(
    workers: Workers, sample: Sample, sparsity: Sparsity | None, rng: np.random.Generator
) -> tuple[Component, Sparsity | None]:
    layout, gradients = workers.target.layout, workers.gradients(sample.states)
    finite = np.isfinite(gradients[:, layout.n_discrete :]).all(axis=1)
    if finite.mean() < 0.9:
        return fit_sparse(sample, None, leading_parents(layout.size), layout), sparsity
    states, gradients = sample.states[finite], gradients[finite]
    sample = sample._replace(states=states, weights=np.full(len(states), 1 / len(states)))
    sparsity = sparsity or read_sparsity(workers, states, gradients)
    component = fit_sparse(sample, gradients, sparsity, layout)
    # Gradients know nothing of a wall, so a fit to them spills over it.
    if np.isinf(workers.evaluate(_alone(component, workers).draw(rng, 32))).mean() > _WALLED:
        plain = fit_sparse(sample, None, sparsity, layout)
        fits = [_alone(c, workers).logpdf(states).mean() for c in (component, plain)]
        component = plain if fits[1] > fits[0] else component
    return component, sparsity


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
    layout, mode, last = budget.layout, component.mode, workers.evaluate(starts)
    kind = best_kernel(workers, starts)
    with_gradients = kind == HAMILTONIAN and layout.size > SMALL
    kernel, spacing = LocalKernel(kind), budget.moves_to_forget(kind)
    longest = min(_LONGEST_WINDOW, budget.most_states() // len(starts))
    n, settled, sparsity, record = _FIRST_WINDOW, False, None, np.inf
    spent, allowed = 0, budget.walk_calls(kind)
    for window in range(_MOST_WINDOWS):
        mixture = _alone(component, workers, 0.01)
        kernel = replace(kernel, depth=min(_FIRST_DEPTH + window // 2, _LAST_DEPTH))
        stroll = Stroll(mixture, kernel, n, spacing, gain=3.0 if kind == HAMILTONIAN else 2.0)
        trail = move_walkers(workers, stroll, starts, last, rng)
        starts, last, spent = trail.states[:, -1], trail.logp[:, -1], spent + trail.calls
        refuse_escape(layout, starts)
        if is_known(starts, last):
            return None
        burn = min(n // 4, 10)
        states, logp = trail.states[:, burn:], trail.logp[:, burn:].ravel()
        # Walkers that stay in different regions are weighed later, by importance sampling.
        times = autocorrelation_times(states - states.mean(axis=1, keepdims=True))
        flat = states.reshape(-1, layout.size)
        sample = Sample(flat, np.full(len(flat), 1 / len(flat)), 1 / np.quantile(times, 0.75))
        misfit = float(np.var(logp - mixture.logpdf(flat)))
        kernel = replace(kernel, step=float(np.median(trail.steps)))
        if (np.ptp(flat, axis=0)[layout.n_discrete :] > 0).all():
            old = component
            if with_gradients:
                # The first window's draws may be far from the mass, and its links with them.
                component, sparsity = _fit_with_gradients(
                    workers, sample, sparsity if settled or budget.reals > 2000 else None, rng
                )
            elif layout.size > MOST_DENSE:
                component = fit_sparse(sample, None, leading_parents(layout.size), layout)
            else:
                component = fit_component(sample, layout, component)
            settled = not _moved(old, component, sample.n_effective)
        news = (
            f"misfit {misfit:.3g}, {len(flat)} draws, {trail.calls:,} calls, step {kernel.step:.2g}"
        )
        budget.report("fitting", spent / allowed, news + ", moving" * (not settled))
        if with_gradients:
            ample = len(flat) > _ENOUGH_WITH_GRADIENTS or n == longest
            done = misfit < _SMALL_MISFIT or (ample and misfit > _PROGRESS * record)
            done |= len(flat) > 2 * _ENOUGH_WITH_GRADIENTS
            growth, record = 1.8, min(record, misfit)
        else:
            growth = min(3.0, 1.1 * budget.walk_draws / sample.n_effective)
            done = sample.n_effective > 0.7 * budget.walk_draws
        if (settled and done) or spent + trail.calls > allowed:
            break
        growth = min(growth if settled else 1.3, (allowed - spent) / trail.calls)
        if not with_gradients:
            spacing = int(np.ceil(spacing * max(1.0, growth * n / longest)))
        n = int(np.clip(n * growth, _FIRST_WINDOW, longest))
    mixture = _alone(component, workers)
    draws = mixture.draw(rng, min(len(flat), 300))
    of_fit = np.fmax(workers.evaluate(draws), -np.inf) - mixture.logpdf(draws)
    log_ratios, component = logp - mixture.logpdf(flat), replace(component, mode=mode)
    log_mass = balance(log_ratios, of_fit)
    return Walk(sample, logp, component, log_ratios, log_mass, settled, with_gradients)
