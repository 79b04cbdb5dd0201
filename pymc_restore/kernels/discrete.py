"""Metropolis updates of the integers, one at a time."""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inlined, inner
from pymc_restore.jit.density import log_density
from pymc_restore.kernels.kernel import Kernel, accepts, log_mu_at
from pymc_restore.mu.triangular.transport import SCALE, Packed

LAZINESS = 0.2  # a sweep that always flips can move in cycles


@inlined
def proposed_value(kernel: Kernel, j: int, old: float) -> float:
    """Draw a symmetric change of integer `j`, which may leave its bounds."""
    density, rng = kernel.density, kernel.rng
    lowest = density.bounds[0, j]
    count = density.bounds[1, j] - lowest + 1
    if j < density.n_tables and (count <= 3 or rng.random() < 0.5):
        return lowest + (old - lowest + 1 + math.floor(rng.random() * (count - 1))) % count
    reach = 3 * kernel.mixture.coordinates[0, j, SCALE] * rng.random() ** 2
    size = 1 + np.floor(reach * rng.standard_exponential())
    return old + (size if rng.random() < 0.5 else -size)


@inner
def _change_cell(mixture: Packed, parts: Array, j: int, old: float, new: float) -> float:
    """Update the components' log densities for a change of table `j`, and return log mu."""
    offset, largest = mixture.cells[j, 0] - mixture.cells[j, 2], -np.inf
    for k in range(parts.size):
        parts[k] += (
            mixture.tables[k, offset + int(new), 0] - mixture.tables[k, offset + int(old), 0]
        )
        largest = max(largest, parts[k])
    if parts.size == 1:
        return largest
    total = 0.0
    for k in range(parts.size):
        total += math.exp(parts[k] - largest)
    return largest + math.log(total)


@inner
def discrete_sweep(
    kernel: Kernel, state: np.void, x: Array, backwards: bool, grouped: bool, beta: float
) -> None:
    """Propose a symmetric change to each integer in turn, but for any that are `grouped`."""
    density = kernel.density
    log_mu = log_mu_at(kernel, x) if beta < 1 else 0.0
    starts = kernel.groups.starts
    for i in range(density.n_discrete):
        j = density.n_discrete - 1 - i if backwards else i
        if (grouped and starts[j] < starts[j + 1]) or kernel.rng.random() < LAZINESS:
            continue
        old = x[j]
        x[j] = proposed_value(kernel, j, old)
        logp = log_density(density, x)
        tempered, moved_mu = beta < 1 and logp > -np.inf, 0.0
        # If no other coordinate of mu depends on the tables, a change needs only a look-up.
        quick = tempered and kernel.plain_tables
        if quick:
            moved_mu = _change_cell(kernel.mixture, kernel.scratch.parts, j, old, x[j])
        elif tempered:
            moved_mu = log_mu_at(kernel, x)
        if accepts(kernel.rng, beta * (logp - state["logp"]) + (1 - beta) * (moved_mu - log_mu)):
            state["logp"], log_mu = logp, moved_mu
            continue
        if quick:
            _change_cell(kernel.mixture, kernel.scratch.parts, j, x[j], old)
        x[j] = old
