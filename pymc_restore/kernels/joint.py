"""Change integers together with the reals that depend on them.

The reals keep their place in mu's latent space. So an indicator that is switched on takes its
coefficient from the prior to where mu has it when on.
"""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, inner
from pymc_restore.jit.density import log_density
from pymc_restore.kernels.discrete import LAZINESS, proposed_value
from pymc_restore.kernels.kernel import LATENT, PROPOSED, Kernel, accepts, log_mu_at
from pymc_restore.mu.triangular.compiled import choose_component
from pymc_restore.mu.triangular.transport import from_latent, to_latent


@inner
def joint_sweep(kernel: Kernel, state: np.void, x: Array, beta: float) -> None:
    """Try changes of random tables."""
    density, scratch, rng = kernel.density, kernel.scratch, kernel.rng
    first, z, moved = density.n_discrete, kernel.work[LATENT], kernel.work[PROPOSED]
    needs_mu = beta < 1 or scratch.parts.size > 1
    log_mu = log_mu_at(kernel, x) if needs_mu else 0.0
    k = choose_component(scratch, rng, log_mu)
    log_share = scratch.parts[k] - log_mu if needs_mu else 0.0
    log_jacobian = to_latent(kernel.mixture, scratch, k, x, z, first)
    for _ in range(density.n_tables):
        j = int(rng.random() * density.n_tables)
        if rng.random() < LAZINESS:
            continue
        copy(x, moved)
        moved[j] = proposed_value(kernel, j, x[j])
        moved_jacobian = from_latent(kernel.mixture, scratch, k, z, moved, first)
        logp, moved_mu, moved_share = log_density(density, moved), 0.0, 0.0
        if needs_mu and logp > -np.inf:
            moved_mu = log_mu_at(kernel, moved)
            moved_share = scratch.parts[k] - moved_mu
        log_ratio = beta * (logp - state["logp"]) + (1 - beta) * (moved_mu - log_mu)
        if accepts(rng, log_ratio + moved_jacobian - log_jacobian + moved_share - log_share):
            copy(moved, x)
            state["logp"], log_mu = logp, moved_mu
            log_jacobian, log_share = moved_jacobian, moved_share
