"""Metropolis moves with PyMC's proposal families, and moves made in Python."""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import call
from pymc_restore.jit.decorators import copy, dot, inner, plugin
from pymc_restore.jit.density import log_density
from pymc_restore.kernels.kernel import (
    CAUCHY,
    CORRELATED,
    CUSTOM,
    NORMAL,
    UNIFORM,
    Kernel,
    accepts,
    adapt,
    chance_of,
)


@inner
def _increment(family: int, spread: float, rng: np.random.Generator) -> float:
    if family == NORMAL:
        return spread * rng.standard_normal()
    if family == UNIFORM:
        return spread * (2 * rng.random() - 1)
    if family == CAUCHY:
        return spread * math.tan(math.pi * (rng.random() - 0.5))
    return spread * (rng.standard_exponential() - rng.standard_exponential())


@plugin
def proposal_move(kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool) -> None:
    """Add a scaled increment to the whole state, and accept or reject it."""
    density, rng = kernel.density, kernel.rng
    proposal, noise = kernel.work[0], kernel.work[1]
    if kernel.family == CUSTOM:
        call(kernel.callback, density.flat, kernel.increment, kernel.link)
    elif kernel.family == CORRELATED:
        for j in range(x.size):
            noise[j] = rng.standard_normal()
    # A random sign makes any increment symmetric. PyMC's Poisson proposal is not.
    step = state["step"] if rng.random() < 0.5 else -state["step"]
    for j in range(x.size):
        if kernel.family == CUSTOM:
            change = step * kernel.increment[density.order[j]]
        elif kernel.family == CORRELATED:
            change = step * dot(noise, kernel.spread[j])
        else:
            change = step * _increment(kernel.family, kernel.spread[0, j], rng)
        proposal[j] = x[j] + (np.rint(change) if j < density.n_discrete else change)
    logp = log_density(density, proposal)
    adapt(state, chance_of(logp - state["logp"]), 0.25 + 0.2 / x.size, 1e15)
    if accepts(rng, logp - state["logp"]):
        copy(proposal, x)
        state["logp"] = logp


@plugin
def foreign_move(kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool) -> None:
    """Let Python move the state."""
    density = kernel.density
    proposal = kernel.work[0]
    for j in range(x.size):
        density.flat[density.order[j]] = np.rint(x[j]) if j < density.n_discrete else x[j]
    call(kernel.callback, density.flat, kernel.increment, kernel.link)
    for j in range(x.size):
        cell = x[j] - np.rint(x[j]) if j < density.n_discrete else 0.0
        proposal[j] = kernel.increment[density.order[j]] + cell
        if density.bounds[0, j] == -math.pi and density.bounds[1, j] == math.pi:
            proposal[j] = (proposal[j] + math.pi) % (2 * math.pi) - math.pi
    logp = log_density(density, proposal)
    if logp > -np.inf:
        copy(proposal, x)
        state["logp"] = logp
