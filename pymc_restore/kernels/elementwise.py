"""Update a whole group of integers from the density's terms.

Each member keeps its value or takes a proposed one, by the change in its own terms. The outcome is
then accepted as a whole, which is all but certain if the members do share no term, and keeps the
move exact if they do.
"""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import try_call
from pymc_restore.jit.decorators import copy, inner
from pymc_restore.jit.density import CALLS, log_density, spend_call
from pymc_restore.kernels.discrete import LAZINESS, proposed_value
from pymc_restore.kernels.kernel import (
    LATENT,
    PROPOSED,
    SPARE,
    Kernel,
    accepts,
    chance_of,
    log_mu_at,
)
from pymc_restore.mu.triangular.compiled import choose_component

# Rows of `Kernel.work`: a state, the same with every member's other value, and two for each member.
_OWN, _OTHER, _CHANCES, _EXCHANGED = PROPOSED, LATENT, SPARE, SPARE + 1


@inner
def _fill_chances(kernel: Kernel, members: Array, k: int, beta: float) -> None:
    """Set each member's chance of taking its other value. Component `k` stands in for mu."""
    density, mixture = kernel.density, kernel.mixture
    work, groups, values, known = kernel.work, kernel.groups, kernel.term_values, True
    for side in (_OWN, _OTHER):
        for i in range(work.shape[1]):
            value = work[side, i]
            density.flat[density.order[i]] = np.rint(value) if i < density.n_discrete else value
        spend_call(density)
        known &= try_call(kernel.terms.native, density.flat, values[side], kernel.terms.link)
        density.counts[CALLS] += 1
    for j in members:
        gain = 0.0
        for t in groups.terms[groups.starts[j] : groups.starts[j + 1]]:
            gain += beta * (values[_OTHER, t] - values[_OWN, t])
        if beta < 1:
            cells = mixture.tables[k, mixture.cells[j, 0] :, 0]
            lowest = mixture.cells[j, 2]
            change = cells[int(work[_OTHER, j]) - lowest] - cells[int(work[_OWN, j]) - lowest]
            gain += (1 - beta) * change
        work[_CHANCES, j] = chance_of(gain) if known and work[_OWN, j] != work[_OTHER, j] else 0.0


@inner
def _log_chance(work: Array, members: Array) -> float:
    """Return the log chance of exchanging the marked members and no others."""
    total = 0.0
    for j in members:
        total += math.log(work[_CHANCES, j] if work[_EXCHANGED, j] else 1 - work[_CHANCES, j])
    return total


@inner
def group_move(kernel: Kernel, state: np.void, x: Array, members: Array, beta: float) -> None:
    """Update the `members`. With a `beta` below one, they must all be tables."""
    density, scratch, rng = kernel.density, kernel.scratch, kernel.rng
    work, k, log_mu, log_share = kernel.work, 0, 0.0, 0.0
    current, other, exchanged = work[_OWN], work[_OTHER], work[_EXCHANGED]
    if beta < 1:
        log_mu = log_mu_at(kernel, x)
        k = choose_component(scratch, rng, log_mu)
        log_share = scratch.parts[k] - log_mu
    copy(x, current)
    copy(x, other)
    for j in members:
        value = proposed_value(kernel, j, x[j])
        inside = density.bounds[0, j] <= np.rint(value) <= density.bounds[1, j]
        other[j] = value if inside and rng.random() > LAZINESS else x[j]
    _fill_chances(kernel, members, k, beta)
    for j in members:
        exchanged[j] = rng.random() < work[_CHANCES, j]
        if exchanged[j]:
            current[j], other[j] = other[j], current[j]
    forth = _log_chance(work, members)
    _fill_chances(kernel, members, k, beta)
    logp = log_density(density, current)
    log_ratio = beta * (logp - state["logp"]) + _log_chance(work, members) - forth
    if beta < 1 and logp > -np.inf:
        moved_mu = log_mu_at(kernel, current)
        log_ratio += (1 - beta) * (moved_mu - log_mu) + scratch.parts[k] - moved_mu - log_share
    if accepts(rng, log_ratio):
        copy(current, x)
        state["logp"] = logp
