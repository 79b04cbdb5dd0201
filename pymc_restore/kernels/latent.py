"""Moves in the latent space of a component of mu, where the target is close to a unit normal.

The component is drawn with the probability that it produced the state. That probability enters
the acceptance ratio at both ends, which keeps the move reversible.
"""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, inner, plugin
from pymc_restore.kernels.kernel import (
    LATENT,
    PROPOSED,
    Kernel,
    accepts,
    adapt,
    chance_of,
    log_mu_at,
)
from pymc_restore.kernels.nuts import trajectory
from pymc_restore.kernels.tempered import Frame, latent_density
from pymc_restore.mu.triangular.compiled import choose_component, latent_law
from pymc_restore.mu.triangular.transport import to_latent


@inner
def _walk(kernel: Kernel, frame: Frame, state: np.void, log_jacobian: float) -> tuple[float, float]:
    """Propose a random step. Return the new log p, and the log of the Metropolis ratio."""
    rng = kernel.rng
    z, before = kernel.work[LATENT], frame.beta * (state["logp"] + log_jacobian)
    moved = z[frame.first :]
    if frame.beta < 1:
        before += (1 - frame.beta) * latent_law(kernel.mixture, frame.k, z)[0]
    # Now and then a much smaller or larger step, for regions that the component fits badly.
    step = state["step"] * (math.exp(1.5 * rng.standard_normal()) if rng.random() < 0.25 else 1.0)
    for j in range(frame.first, z.size):
        z[j] += step * kernel.scales[j] * rng.standard_normal()
    logp, after = latent_density(kernel, frame, z, kernel.work[PROPOSED], None)
    adapt(state, chance_of(after - before), 0.25 + 0.2 / moved.size, 1e15)
    return logp, after - before


@inner
def enter(kernel: Kernel, x: Array) -> tuple[int, float, float]:
    """Choose a component and map `x` into it. Return it, its log share, and the log Jacobian."""
    scratch, k, log_share = kernel.scratch, 0, 0.0
    if scratch.parts.size > 1:
        total = log_mu_at(kernel, x)
        k = choose_component(scratch, kernel.rng, total)
        log_share = scratch.parts[k] - total
    copy(x, kernel.work[PROPOSED])
    z, first = kernel.work[LATENT], kernel.density.n_tables
    return k, log_share, to_latent(kernel.mixture, scratch, k, x, z, first)


@inner
def settle(
    kernel: Kernel, frame: Frame, state: np.void, x: Array, logp: float, log_ratio: float
) -> None:
    """Accept or reject the proposal, allowing for its chance of choosing the same component."""
    if kernel.scratch.parts.size > 1 and logp > -np.inf:
        total = log_mu_at(kernel, kernel.work[PROPOSED])
        log_ratio += frame.beta * (kernel.scratch.parts[frame.k] - total)
    if accepts(kernel.rng, log_ratio):
        copy(kernel.work[PROPOSED], x)
        state["logp"] = logp


@inner
def hamiltonian_step(kernel: Kernel, state: np.void, x: Array, beta: float, first: int) -> None:
    """Move the coordinates from `first` on along a trajectory."""
    k, log_share, _ = enter(kernel, x)
    frame = Frame(k, first, beta)
    logp, diverged = trajectory(kernel, frame, state)
    # It means nothing from a state that is about to be left, or in another mode's space.
    telling = beta == 1 and state["chance"] < 0.9 and log_share > -1
    state["divergences"] += diverged and telling
    settle(kernel, frame, state, x, logp, -beta * log_share)


@plugin
def walk_move(kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool) -> None:
    """Make one random-walk move of `x`, and keep `state["logp"]` up to date."""
    if kernel.density.n_tables == x.size:
        return
    k, log_share, log_jacobian = enter(kernel, x)
    frame = Frame(k, kernel.density.n_tables, beta)
    logp, log_ratio = _walk(kernel, frame, state, log_jacobian)
    settle(kernel, frame, state, x, logp, log_ratio - beta * log_share)


@plugin
def hamiltonian_move(
    kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool
) -> None:
    """Make one Hamiltonian move of `x`, and keep `state["logp"]` up to date."""
    if kernel.density.n_discrete < x.size:
        hamiltonian_step(kernel, state, x, beta, kernel.density.n_discrete)
