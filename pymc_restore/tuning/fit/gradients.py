"""Fit a component to a window of MCMC draws and their gradients."""

from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.sparsity import read_sparsity
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample, fit_component
from pymc_restore.mu.triangular.sparse import Sparsity, fit_diagonal, fit_sparse

_MOST_HELD_OUT = 150
_WALLED = 0.1  # the share of a fit's draws that have no density


class Match(NamedTuple):
    """A fit, and its Fisher divergence on draws that it has not seen.

    That is about three times the variance of log(p / fit).
    """

    component: Component
    misfit: float = np.inf
    sparsity: Sparsity | None = None


def _seen(draws: int) -> int:
    return draws - min(draws // 4, _MOST_HELD_OUT)


def or_from_draws(component: Component, sample: Sample, budget: Budget) -> Component:
    """Return a fit to the draws alone if that would make tours cheaper, and else the given one."""
    n, layout = _seen(len(sample.states)), budget.layout
    first = sample._replace(states=sample.states[:n], weights=np.full(n, 1 / n))

    def log_price(fit: Component) -> float:
        # The chance of a regeneration falls by about a quarter of each nat that mu is off.
        mixture = Mixture.single(fit, layout, TAIL_SHARE)
        return np.log(budget.work(mu=mixture.cost)) - mixture.logpdf(sample.states[n:]).mean() / 4

    if log_price(fit_component(first, layout)) < log_price(component):
        return fit_component(sample, layout)
    return component


def match_gradients(
    workers: Workers, sample: Sample, sparsity: Sparsity | None, rng: np.random.Generator
) -> Match | None:
    """Fit a plain and a rich component, and let the last walkers' draws choose between them.

    Walkers that have yet to mix show links that are not there, and a fit to those would trap them.
    Gives None if most gradients are not finite.
    """
    layout, gradients = workers.target.layout, workers.gradients(sample.states)
    finite = np.isfinite(gradients[:, layout.n_discrete :]).all(axis=1)
    if finite.mean() < 0.5:
        return None
    states, gradients = sample.states[finite], gradients[finite]

    def first(n: int) -> tuple[Sample, Array]:
        return sample._replace(states=states[:n], weights=np.full(n, 1 / n)), gradients[:n]

    n = _seen(len(states))
    sparsity = sparsity or read_sparsity(workers, states, gradients)
    component = fit_sparse(*first(n), sparsity, layout)
    rich, diagonal = (
        Mixture.single(c, layout) for c in (component, fit_diagonal(*first(n), layout))
    )
    held_out = states[n:], gradients[n:], layout.n_discrete
    misfit, plain = (
        np.exp(np.log(m.fisher_divergences(*held_out) + 1e-9).mean()) for m in (rich, diagonal)
    )
    if not misfit < plain:
        return Match(fit_diagonal(*first(len(states)), layout), plain, sparsity)
    # Gradients know nothing of a wall, so a fit to them spills over it.
    if np.isinf(workers.evaluate(rich.draw(rng, 32))).mean() > _WALLED:
        fits = [component, fit_sparse(first(n)[0], None, sparsity, layout)]
        component = max(fits, key=lambda c: Mixture.single(c, layout).logpdf(states[n:]).mean())
        misfit = np.inf
    return Match(component, misfit, sparsity)
