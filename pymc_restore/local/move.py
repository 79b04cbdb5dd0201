"""One local move, of whichever kind."""

import numpy as np

from pymc_restore._jit import Array, inner
from pymc_restore.local.discrete import discrete_sweep
from pymc_restore.local.kernel import FOREIGN, HAMILTONIAN, PROPOSAL, Kernel, LocalKernel
from pymc_restore.local.latent import latent_move
from pymc_restore.local.nuts import WORK_ROWS
from pymc_restore.local.proposal import foreign_move, proposal_move
from pymc_restore.regeneration.transport import Packed, Scratch
from pymc_restore.target.callback import Callback
from pymc_restore.target.density import Density
from pymc_restore.target.layout import Layout


def open_kernel(
    local: LocalKernel, layout: Layout, rng: np.random.Generator, scales: Array | None = None
) -> tuple[Kernel, Callback | None]:
    """Prepare one thread's use of a kernel. The callback must be kept for as long as it."""
    callback = None
    if (move := local.python) is not None:
        callback = Callback(lambda flat: move(flat, rng), layout.flat_size, layout.flat_size)
    kernel = Kernel(
        local.kind,
        local.depth,
        local.family,
        local.spread,
        np.ones(layout.size) if scales is None else scales,
        callback.address if callback else 0,
        np.zeros(1, np.int64),
        np.zeros((WORK_ROWS, layout.size)),
        np.zeros(layout.flat_size),
    )
    return kernel, callback


@inner
def local_move(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    state: np.void,
    x: Array,
    kind: int,
    beta: float,
) -> None:
    """Move `x` in a way that leaves mixture^(1 - beta) p^beta invariant; update `state["logp"]`.

    Only the latent kinds can take a `beta` below one.
    """
    if kind == FOREIGN:
        foreign_move(density, kernel, state, x)
    elif kind == PROPOSAL:
        proposal_move(density, kernel, rng, state, x)
    else:
        # Running the updates backwards half of the time makes the whole move reversible.
        backwards = rng.random() < 0.5
        for reals in (backwards, not backwards):
            if reals:
                latent_move(
                    density, mixture, scratch, kernel, rng, state, x, kind == HAMILTONIAN, beta
                )
            elif density.n_discrete:
                discrete_sweep(density, mixture, scratch, rng, state, x, backwards, beta)
