"""Adapt the local kernel to mu and the pool: its scales, its step, and rival integers."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.pool import Pool
from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.budget import constants as c
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import FOREIGN, HAMILTONIAN, MOST_PIECES, LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.component import MOST_DENSE

_FOREIGN_CALLS = 10.0  # a PyMC step's own calls cannot be counted


def find_rivals(pool: Pool, layout: Layout) -> Array:
    """Pair each table with the one of the same range that most excludes it, or else itself."""
    count, themselves = layout.n_tables, np.arange(layout.n_tables)
    if not (1 < count <= MOST_DENSE and len(pool) > c.ISLANDS):
        return themselves[:0]
    covariance = np.cov(pool.states[:, :count].T, aweights=pool.weights, bias=True)
    sds = np.sqrt(np.diag(covariance)) + 1e-6
    lower, upper = layout.lower[:count], layout.upper[:count]
    alike = np.equal.outer(lower, lower) & np.equal.outer(upper, upper)
    correlation = alike * covariance / np.outer(sds, sds)
    opposed = correlation.min(axis=1) < c.RIVALRY
    return (
        np.where(opposed, correlation.argmin(axis=1), themselves)
        if opposed.any()
        else themselves[:0]
    )


def measure_stiffness(workers: Workers, mu: Mixture, states: Array) -> Array:
    """Return the target's curvature in a lone component's latent space, by Fisher's identity."""
    gradients = np.nan_to_num(workers.gradients(states))
    residuals = np.nan_to_num(mu.residuals(states, gradients, workers.target.layout.n_discrete))
    return 1 + np.minimum(np.quantile(np.abs(residuals), 0.68, axis=0), 1e50) ** 2


def warm_up(
    workers: Workers,
    mu: Mixture,
    kernel: LocalKernel,
    starts: Array,
    moves: int,
    rng: np.random.Generator,
) -> tuple[LocalKernel, Array, float]:
    """Tune a kernel's step by so many moves of each start.

    Return the kernel, where the starts went, and the calls of a move.
    """
    if kernel.kind == FOREIGN:
        return kernel, starts, _FOREIGN_CALLS
    logp = workers.evaluate(starts)
    for gain in (3.0, 1.0):
        trace = move_states(
            workers, Moves(mu, kernel, spacing=moves // 2, gain=gain), starts, logp, rng
        )
        kernel = replace(kernel, step=float(np.median(trace.steps)))
        starts, logp = trace.states[:, 0], trace.logp[:, 0]
    pieces = MOST_PIECES if kernel.kind == HAMILTONIAN else 1
    return (
        replace(kernel, pieces=pieces),
        starts,
        max(trace.calls / (len(starts) * (moves // 2)), 1.0),
    )
