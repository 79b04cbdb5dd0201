"""Metropolis updates of the integers, one at a time."""

import math

import numpy as np

from pymc_restore._jit import Array, inner
from pymc_restore.local.kernel import accepts
from pymc_restore.regeneration.compiled import log_mixture
from pymc_restore.regeneration.transport import SCALE, Packed, Scratch
from pymc_restore.target.density import Density, log_density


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
        moved_mu = log_mixture(mixture, scratch, x, -1) if beta < 1 and logp > -np.inf else 0.0
        if accepts(rng, beta * (logp - state["logp"]) + (1 - beta) * (moved_mu - log_mu)):
            state["logp"], log_mu = logp, moved_mu
        else:
            x[j] = old
