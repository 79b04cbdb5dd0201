"""Moves in the latent space of a component of mu, where the target is close to a unit normal.

The component is drawn with the probability that it produced the state. That probability enters
the acceptance ratio at both ends, which keeps the move reversible.
"""

import math

import numpy as np

from pymc_restore._jit import Array, copy, dot, inner
from pymc_restore.local.kernel import Kernel, accepts, adapt
from pymc_restore.regeneration.compiled import log_mixture
from pymc_restore.regeneration.transport import Packed, Scratch, from_latent, pull_back, to_latent
from pymc_restore.target.density import Density, log_density, log_density_and_gradient

MOST_LEAPS = 256
_DIVERGENCE = 1000.0


@inner
def _walk(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    state: np.void,
    k: int,
    first: int,
) -> tuple[float, float]:
    """Propose in place. Return the new log density, and the same in the latent space."""
    proposal, z = kernel.work[0], kernel.work[1]
    # Now and then a much smaller or larger step, for regions that the component fits badly.
    step = state["step"] * (math.exp(1.5 * rng.standard_normal()) if rng.random() < 0.25 else 1.0)
    for j in range(first, z.size):
        z[j] += step * rng.standard_normal()
    log_jacobian = from_latent(mixture, scratch, k, z, proposal, first)
    logp = log_density(density, proposal)
    return logp, logp + log_jacobian


@inner
def _trajectory(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    state: np.void,
    k: int,
    first: int,
) -> tuple[float, float]:
    """Like `_walk`, with the loss of kinetic energy added to the second value."""
    proposal, z, gradient = kernel.work[0], kernel.work[1], kernel.work[3]
    momentum = kernel.work[2, first:]
    for j in range(momentum.size):
        momentum[j] = rng.standard_normal()
    kinetic = dot(momentum, momentum) / 2
    leaps = int(min(kernel.length * (0.5 + rng.random()) / state["step"] + 1, MOST_LEAPS))
    step = min(state["step"], kernel.length) * (
        0.25 if rng.random() < 0.1 else 0.8 + 0.3 * rng.random()
    )
    logp = log_jacobian = 0.0
    for leap in range(leaps + 1):
        log_jacobian = from_latent(mixture, scratch, k, z, proposal, first)
        logp = log_density_and_gradient(density, proposal, gradient)
        if logp == -np.inf:
            return logp, logp
        pull_back(mixture, scratch, k, gradient, first)
        kick = step / 2 if leap == 0 or leap == leaps else step
        for j in range(momentum.size):
            momentum[j] += kick * gradient[first + j]
            if leap < leaps:
                z[first + j] += step * momentum[j]
    return logp, logp + log_jacobian + kinetic - dot(momentum, momentum) / 2


@inner
def latent_move(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    state: np.void,
    x: Array,
    hamiltonian: bool,
) -> None:
    """Make one random-walk or Hamiltonian move of `x`, and keep `state["logp"]` up to date."""
    first = density.n_discrete if hamiltonian else density.n_tables
    if first == x.size:
        return
    k, log_share, several = 0, 0.0, scratch.parts.size > 1
    if several:
        total = log_mixture(mixture, scratch, x, -1)
        level = rng.random() - math.exp(scratch.parts[0] - total)
        while level > 0 and k < scratch.parts.size - 1:
            k += 1
            level -= math.exp(scratch.parts[k] - total)
        log_share = scratch.parts[k] - total
    proposal = kernel.work[0]
    copy(x, proposal)
    before = state["logp"] + to_latent(mixture, scratch, k, x, kernel.work[1], first)
    if hamiltonian:
        logp, after = _trajectory(density, mixture, scratch, kernel, rng, state, k, first)
        # It means nothing from a state that is about to be left, or in another mode's space.
        if state["chance"] < 0.9 and log_share > -1:
            state["divergences"] += -np.inf < after < before - _DIVERGENCE
        # A wall rejects a trajectory whatever its step, so it must not shrink the step for good.
        adapt(state, after - before if logp > -np.inf else math.log(0.7), 0.8)
    else:
        logp, after = _walk(density, mixture, scratch, kernel, rng, state, k, first)
        adapt(state, after - before, 0.25 + 0.2 / (x.size - first))
    if several and logp > -np.inf:
        total = log_mixture(mixture, scratch, proposal, -1)
        after += scratch.parts[k] - total - log_share
    if accepts(rng, after - before):
        copy(proposal, x)
        state["logp"] = logp
