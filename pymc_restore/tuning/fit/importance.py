"""One round of importance sampling from a draft of mu."""

from dataclasses import dataclass

import numpy as np

from pymc_restore._compat import pareto_shape
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample

RELIABLE = 50  # effective draws


@dataclass(frozen=True)
class Round:
    """Weighted draws of positive density, and what they say about the draft.

    `shares` are the components' responsibilities, `expected` the numbers of draws that each was to
    make, and `efficiency` the ESS per draw of the draft with its own weights.
    """

    states: Array
    logp: Array
    log_ratios: Array  # of the density to the draft
    weights: Array
    shares: Array
    expected: Array
    log_z: float
    efficiency: float
    failed: Array  # draws whose density was NaN or +inf

    def sample(self, shares: Array | float = 1.0) -> Sample:
        """Return a share of the draws, with the largest weights cut down for a stable fit."""
        weights = self.weights * shares
        weights = np.minimum(weights, weights.sum() / np.sqrt(np.count_nonzero(weights)) * 2)
        return Sample(self.states, weights / weights.sum())

    def effective(self, shares: Array | float = 1.0) -> float:
        """Return the ESS of a share of the draws."""
        weights = self.weights * shares
        return float(weights.sum() ** 2 / (weights @ weights + 1e-300))


def fits_well(result: Round) -> bool:
    """Whether regenerations alone would sample well, so that no pilot run is needed."""
    if result.efficiency < 0.25 or result.effective() < 2 * RELIABLE:
        return False
    even = result.weights.max() * result.weights.size < max(12, 0.008 * result.weights.size)
    return even or pareto_shape(result.weights + 1e-300) < 0.65


def importance_round(
    workers: Workers,
    components: list[Component],
    weights: Array,
    rng: np.random.Generator,
    n: int,
    far: bool = False,
) -> Round | None:
    """Draw from the draft with its weights evened out, so that small modes are seen too.

    `far` adds very heavy tails, which show any wide plateau beneath a sharp peak. Gives None
    if no draw has positive density.
    """
    layout = workers.target.layout
    even = 0.65 * weights + 0.35 / len(weights)
    tails = dict(tail_share=0.2, tail_dof=0.7) if far else {}
    proposal = Mixture.of(components, even, layout, **tails)
    states = proposal.draw(rng, n)
    logp = workers.evaluate(states)
    failed = states[np.isnan(logp)]
    states, logp = states[logp > -np.inf], logp[logp > -np.inf]
    parts = proposal.log_parts(states)
    log_proposal = log_sum(parts)
    kept = np.isfinite(log_proposal)
    if not kept.any():
        return None
    states, logp, parts, log_proposal = (x[kept] for x in (states, logp, parts, log_proposal))
    parts += np.log(weights / even)
    log_mu = log_sum(parts)
    log_total = float(log_sum(logp - log_proposal))
    normalised = np.exp(logp - log_proposal - log_total)
    log_z = log_total - np.log(n)
    efficiency = 1 / (normalised @ np.exp(logp - log_mu - log_z))
    shares = np.exp(parts - log_mu[:, None])
    return Round(
        states,
        logp,
        logp - log_mu,
        normalised,
        shares,
        n * even,
        log_z,
        min(efficiency, 1.0),
        failed,
    )
