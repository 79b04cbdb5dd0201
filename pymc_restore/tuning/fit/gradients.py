"""Fit a component to a window of MCMC draws and their gradients."""

from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.regeneration.component import Component
from pymc_restore.regeneration.fit import Sample
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.regeneration.sparse import Sparsity, fit_diagonal, fit_sparse
from pymc_restore.tuning.fit.sparsity import read_sparsity
from pymc_restore.workers import Workers

_MOST_HELD_OUT = 150
_WALLED = 0.1  # the share of a fit's draws that have no density


class Match(NamedTuple):
    """A fit, and its Fisher divergence on draws that it has not seen.

    That is about three times the variance of log(p / fit).
    """

    component: Component
    misfit: float = np.inf
    sparsity: Sparsity | None = None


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

    n = len(states) - min(len(states) // 4, _MOST_HELD_OUT)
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
