"""A Hamiltonian move in two blocks, for a dear map of the latents and few other unknowns.

While the others are held, the map keeps its factor, and a leap costs little more than the model's
own gradient. Whitening leaves the blocks nearly independent, so little is lost by taking turns.
"""

import math

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inner, plugin
from pymc_restore.jit.density import IS_HELD
from pymc_restore.kernels.kernel import LATENT, PROPOSED, Kernel
from pymc_restore.kernels.latent import enter, hamiltonian_step, settle
from pymc_restore.kernels.tempered import Frame, latent_density
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.compiled import latent_law

_MOST_OTHERS = 12  # reals, up to the last that is not a latent
_DEAR = 1e5  # a map's work, from which the bound on a run allows too few joint moves
_MOST_OF_A_CALL = 0.75
_TURNS = 5  # of the others, for each trajectory of the latents


def moves_in_blocks(target: Target) -> bool:
    """Whether a target's map is dear, and depends on a few leading reals alone."""
    latents = target.layout.whitened
    if not (target.whitening and latents.size > _MOST_OTHERS) or target.layout.n_discrete:
        return False
    dear = target.whitening.cost > max(_DEAR, _MOST_OF_A_CALL * target.cost)
    return dear and bool(latents[_MOST_OTHERS:].all())


@inner
def _turn_others(kernel: Kernel, state: np.void, x: Array, beta: float, count: int) -> None:
    """Turn the first `count` scores towards a fresh normal draw, by a random angle (Neal, 1998)."""
    k, log_share, log_jacobian = enter(kernel, x)
    z, angle = kernel.work[LATENT], math.pi / 2 * kernel.rng.random()
    before = (
        beta * (state["logp"] + log_jacobian) + (1 - beta) * latent_law(kernel.mixture, k, z)[0]
    )
    for j in range(count):
        turned = math.cos(angle) * z[j] + math.sin(angle) * kernel.rng.standard_normal()
        z[j], before = turned, before + (z[j] ** 2 - turned**2) / 2
    frame = Frame(k, 0, beta)
    logp, after = latent_density(kernel, frame, z, kernel.work[PROPOSED], None)
    settle(kernel, frame, state, x, logp, after - before - beta * log_share)


@plugin
def blocked_move(kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool) -> None:
    """Move the latents of `x` and then the reals before them, or the other way round."""
    count = _MOST_OTHERS
    while count and kernel.mixture.whitened[count - 1]:
        count -= 1
    turns = _TURNS if count else 0
    for part in range(1 + turns):
        if part == turns * backwards:
            kernel.density.whitening[IS_HELD] = 1
            hamiltonian_step(kernel, state, x, beta, count)
            kernel.density.whitening[IS_HELD] = 0
        else:
            _turn_others(kernel, state, x, beta, count)
