"""One local move, of whichever kind."""

import numpy as np

from pymc_restore._jit import Array, inner
from pymc_restore.local.discrete import discrete_sweep
from pymc_restore.local.kernel import FOREIGN, HAMILTONIAN, PROPOSAL, Kernel
from pymc_restore.local.latent import latent_move
from pymc_restore.local.proposal import foreign_move, proposal_move
from pymc_restore.regeneration.transport import Packed, Scratch
from pymc_restore.target.density import Density


@inner
def local_move(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    state: np.void,
    x: Array,
) -> None:
    """Move `x` in a way that leaves the target invariant, and update `state["logp"]`."""
    if kernel.kind == FOREIGN:
        foreign_move(density, kernel, state, x)
    elif kernel.kind == PROPOSAL:
        proposal_move(density, kernel, rng, state, x)
    else:
        # Running the updates backwards half of the time makes the whole move reversible.
        backwards = rng.random() < 0.5
        for reals in (backwards, not backwards):
            if reals:
                hamiltonian = kernel.kind == HAMILTONIAN
                latent_move(density, mixture, scratch, kernel, rng, state, x, hamiltonian)
            else:
                discrete_sweep(density, mixture, rng, state, x, backwards)
