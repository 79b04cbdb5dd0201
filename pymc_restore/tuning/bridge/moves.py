"""Fit the local kernel's moves to the target: rival integers, and steps on a bridge."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.warmup import Stroll, move_walkers
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import DEEPEST, HAMILTONIAN, LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.mu.triangular.sparse import MOST_DENSE
from pymc_restore.process.chain import Process
from pymc_restore.process.ladder import Ladder
from pymc_restore.tuning.ensemble import autocorrelation_times

_RIVALRY = -0.4  # a correlation
_MOST_GRADIENTS = 400
_ONE_SD = 0.68
_SHORT_DEPTH = 3
_MOVES = 40
_CLEAR_GAIN = 1.3  # a short run cannot see how slowly short trajectories cover long ways


def find_rivals(sample: Sample, layout: Layout) -> Array:
    """Pair each table with the one of the same range that most excludes it, or else itself."""
    count, own = layout.n_tables, np.arange(layout.n_tables)
    if not 1 < count <= MOST_DENSE:
        return own[:0]
    covariance = np.cov(sample.states[:, :count].T, aweights=sample.weights, bias=True)
    sds = np.sqrt(np.diag(covariance)) + 1e-6
    alike = np.equal.outer(*[layout.lower[:count]] * 2) & np.equal.outer(
        *[layout.upper[:count]] * 2
    )
    correlation = alike * covariance / np.outer(sds, sds)
    opposed = correlation.min(axis=1) < _RIVALRY
    return np.where(opposed, correlation.argmin(axis=1), own) if opposed.any() else own[:0]


def measure_stiffness(workers: Workers, broad: Mixture, states: Array) -> Array:
    """Return the target's curvature in a broad component's latent space, by Fisher's identity."""
    states = states[:: len(states) // _MOST_GRADIENTS + 1]
    gradients = np.nan_to_num(workers.gradients(states))
    residuals = broad.residuals(states, gradients, workers.target.layout.n_discrete)
    return 1 + np.quantile(np.abs(residuals), _ONE_SD, axis=0) ** 2


def rung_depth(
    workers: Workers, process: Process, ladder: Ladder, starts: Array, rng: np.random.Generator
) -> int:
    """Return how often trajectories should double on a bridge.

    Crossing it takes changes of log(p / mu) alone, and short trajectories often make those as well.
    """
    rung, mixture, costs = 3 * ladder.top // 4, process.mixture, []
    kernel = LocalKernel(HAMILTONIAN, float(ladder.steps[rung]), stiffness=process.kernel.stiffness)
    stroll = Stroll(mixture, kernel, spacing=_MOVES // 4, gain=1.0, beta=ladder.betas[rung])
    settled = move_walkers(workers, stroll, starts, workers.evaluate(starts), rng)
    for depth in (_SHORT_DEPTH, DEEPEST):
        stroll = stroll._replace(
            kernel=replace(kernel, depth=depth), draws=_MOVES, spacing=1, gain=0
        )
        ends = settled.states[:, 0], settled.logp[:, 0]
        trail = move_walkers(workers, stroll, *ends, rng, settled.steps)
        log_mu = mixture.logpdf(trail.states.reshape(trail.logp.size, -1))
        ratios = trail.logp - log_mu.reshape(trail.logp.shape)
        costs.append(trail.calls * autocorrelation_times(ratios[..., None])[0])
    return _SHORT_DEPTH if _CLEAR_GAIN * costs[0] < costs[1] else DEEPEST
