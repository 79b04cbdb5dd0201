"""Metropolis updates of the integers, one at a time."""

import math

import numpy as np

from pymc_restore._jit import Array, inner
from pymc_restore.local.kernel import accepts
from pymc_restore.regeneration.compiled import log_mixture
from pymc_restore.regeneration.transport import SCALE, Packed, Scratch
from pymc_restore.target.density import Density, log_density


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
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    rng: np.random.Generator,
    state: np.void,
    x: Array,
    backwards: bool,
    beta: float,
) -> None:
    """Propose a symmetric change to each integer in turn."""
    log_mu = log_mixture(mixture, scratch, x, -1) if beta < 1 else 0.0
    # If no other coordinate of mu depends on the tables, a change needs only a look-up.
    independent = mixture.linear.size + len(mixture.terms) == 0
    independent &= density.n_tables == density.n_discrete
    for i in range(density.n_discrete):
        if rng.random() < 0.2:  # a sweep that always flips can move in cycles
            continue
        j = density.n_discrete - 1 - i if backwards else i
        old, lowest = x[j], density.bounds[0, j]
        count = density.bounds[1, j] - lowest + 1
        if j < density.n_tables and (count <= 3 or rng.random() < 0.5):
            x[j] = lowest + (old - lowest + 1 + math.floor(rng.random() * (count - 1))) % count
        else:
            reach = 3 * mixture.coordinates[0, j, SCALE] * rng.random() ** 2
            size = 1 + np.floor(reach * rng.standard_exponential())
            x[j] = old + (size if rng.random() < 0.5 else -size)
        logp = log_density(density, x)
        tempered, moved_mu = beta < 1 and logp > -np.inf, 0.0
        quick = tempered and independent
        if quick:
            moved_mu = _change_cell(mixture, scratch.parts, j, old, x[j])
        elif tempered:
            moved_mu = log_mixture(mixture, scratch, x, -1)
        if accepts(rng, beta * (logp - state["logp"]) + (1 - beta) * (moved_mu - log_mu)):
            state["logp"], log_mu = logp, moved_mu
            continue
        if quick:
            _change_cell(mixture, scratch.parts, j, x[j], old)
        x[j] = old
