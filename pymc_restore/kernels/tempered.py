"""The density mu^(1 - beta) p^beta in the latent space of one of mu's components."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inner
from pymc_restore.jit.density import log_density, log_density_and_gradient
from pymc_restore.kernels.kernel import Kernel
from pymc_restore.mu.triangular.compiled import latent_law
from pymc_restore.mu.triangular.transport import from_latent, pull_back


class Frame(NamedTuple):
    """Where a move is made: in component `k`, on the coordinates from `first` on, at `beta`."""

    k: int
    first: int
    beta: float


@inner
def latent_density(
    kernel: Kernel, frame: Frame, z: Array, x: Array, force: Array | None
) -> tuple[float, float]:
    """Set `x` from `z`, and return log p(x) and the tempered log density of `z`.

    Unless `force` is None, fill it with the gradient of the latter less that of a unit normal.
    """
    mixture = kernel.mixture
    k, first, beta = frame
    log_jacobian = from_latent(mixture, kernel.scratch, k, z, x, first)
    if force is None:
        logp = log_density(kernel.density, x)
    else:
        logp = log_density_and_gradient(kernel.density, x, force)
    if logp == -np.inf:
        return logp, logp
    value, slope, whitened_slope = beta * (logp + log_jacobian), 0.0, 0.0
    if beta < 1:
        log_mu, slope, whitened_slope = latent_law(mixture, k, z)
        value += (1 - beta) * log_mu
    if force is not None:
        pull_back(mixture, kernel.scratch, k, force, first)
        for j in range(first, z.size):
            rate = whitened_slope if mixture.whitened.size and mixture.whitened[j] else slope
            force[j] = beta * force[j] + (1 + 2 * (1 - beta) * rate) * z[j]
    return logp, value
