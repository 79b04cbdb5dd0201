"""Moves of several integers at once, for vectors that a constraint holds together.

No element of a permutation or of a fixed total can change by itself.
"""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, inlined, inner
from pymc_restore.jit.density import log_density
from pymc_restore.kernels.kernel import PROPOSED, Kernel, accepts, log_mu_at
from pymc_restore.mu.triangular.transport import SCALE, Packed


@inlined
def _propose(mixture: Packed, rng: np.random.Generator, x: Array, i: int, j: int, y: Array) -> None:
    """Change `y`, a copy of `x`, in a way that is as likely to be undone."""
    kind, step = rng.random(), 1 if i < j else -1
    if kind < 0.3:  # exchange
        y[i], y[j] = x[j], x[i]
    elif kind < 0.5:  # shift: element i goes to place j, and those between make room
        for k in range(i, j, step):
            y[k] = x[k + step]
        y[j] = x[i]
    elif kind < 0.65:  # reverse
        for k in range(i, j + step, step):
            y[k] = x[i + j - k]
    else:  # transfer
        reach = min(mixture.coordinates[0, i, SCALE], mixture.coordinates[0, j, SCALE])
        size = 1 + np.floor(3 * reach * rng.random() ** 2 * rng.standard_exponential())
        y[i], y[j] = x[i] - size, x[j] + size


@inner
def vector_sweep(kernel: Kernel, state: np.void, x: Array, tries: int, beta: float) -> None:
    """Try so many exchanges, shifts, reversals and transfers, each within one of the `lines`."""
    rng = kernel.rng
    moved, lines = kernel.work[PROPOSED], kernel.lines
    log_mu = log_mu_at(kernel, x) if beta < 1 else 0.0
    for _ in range(tries):
        line = lines[int(rng.random() * len(lines))]
        start, size = line[0], line[1]
        i = int(rng.random() * size)
        # Mostly near neighbours, whose values tend to be alike.
        gap = 1 + int(rng.random() ** 2 * (size - 1))
        j = (i + gap if rng.random() < 0.5 else i - gap) % size
        copy(x, moved)
        _propose(kernel.mixture, rng, x, start + i, start + j, moved)
        logp, moved_mu = log_density(kernel.density, moved), 0.0
        if beta < 1 and logp > -np.inf:
            moved_mu = log_mu_at(kernel, moved)
        if accepts(rng, beta * (logp - state["logp"]) + (1 - beta) * (moved_mu - log_mu)):
            copy(moved, x)
            state["logp"], log_mu = logp, moved_mu
