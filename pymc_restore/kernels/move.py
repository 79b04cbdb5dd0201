"""One local move, of whichever kind."""

from collections.abc import Collection

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import Callback
from pymc_restore.jit.decorators import call_plugin, inlined, plugin, plugin_address
from pymc_restore.jit.density import Pointer
from pymc_restore.kernels.blocked import blocked_move, moves_in_blocks
from pymc_restore.kernels.discrete import discrete_sweep
from pymc_restore.kernels.elementwise import group_move
from pymc_restore.kernels.joint import joint_sweep
from pymc_restore.kernels.kernel import (
    FOREIGN,
    HAMILTONIAN,
    INTEGERS,
    PROPOSAL,
    WALK,
    Kernel,
    LocalKernel,
)
from pymc_restore.kernels.latent import hamiltonian_move, walk_move
from pymc_restore.kernels.nuts import WORK_ROWS
from pymc_restore.kernels.proposal import foreign_move, proposal_move
from pymc_restore.kernels.vectors import vector_sweep
from pymc_restore.model.target import Target
from pymc_restore.model.terms import CALLS_PER_GROUP
from pymc_restore.mu.mixture import Mixture

_JOINT_SHARE = 0.5  # of the calls of a sweep
_VECTOR_SHARE = 0.25  # of the sweeps


def open_kernel(
    local: LocalKernel,
    target: Target,
    mixture: Mixture,
    rng: np.random.Generator,
    scalars: Array,
    kinds: Collection[int],
    scales: Array | None = None,
) -> tuple[Kernel, Callback | None]:
    """Prepare one thread's use of a kernel, with moves of these `kinds`, on a chain's `scalars`.

    The callback must be kept for as long as the kernel.
    """
    callback, layout, terms = None, target.layout, target.terms
    if (move := local.python) is not None:
        callback = Callback(lambda flat: move(flat, rng), layout.flat_size, layout.flat_size)
    kernel = Kernel(
        target.density(),
        mixture.packed,
        mixture.scratch(),
        rng,
        local.kind,
        np.zeros(len(_PLUGINS), np.int64),
        local.depth,
        local.rung_depth,
        local.pieces,
        local.family,
        local.spread,
        np.ones(layout.size) if scales is None else scales,
        callback.address if callback else 0,
        np.zeros(1, np.int64),
        np.zeros((WORK_ROWS, layout.size)),
        np.zeros(layout.flat_size),
        layout.lines,
        layout.n_tables == layout.n_discrete and not mixture.follows_tables,
        terms.groups,
        terms.function.pointer() if terms.function else Pointer(0, 0, np.zeros(1, np.int64)),
        np.zeros((2, terms.size)),
    )

    def example() -> tuple:
        return kernel, scalars[0], np.zeros(layout.size), 1.0, False

    integers = layout.n_discrete > 0 and (WALK in kinds or HAMILTONIAN in kinds)
    plugins = _PLUGINS | {HAMILTONIAN: blocked_move} if moves_in_blocks(target) else _PLUGINS
    for kind in [*kinds, *[INTEGERS] * integers]:
        kernel.moves[kind] = plugin_address(plugins[kind], example)
    return kernel, callback


@plugin
def _move_integers(kernel: Kernel, state: np.void, x: Array, beta: float, backwards: bool) -> None:
    density = kernel.density
    members, ends = kernel.groups.members, kernel.groups.ends
    # A group's terms say nothing of how the rest of mu answers to its members.
    count = ends.size - 1 if beta == 1 or kernel.plain_tables else 0
    linked = not kernel.plain_tables and density.n_tables == density.n_discrete < x.size
    calls = density.n_discrete - ends[count] + CALLS_PER_GROUP * count
    if len(kernel.lines) and kernel.rng.random() < _VECTOR_SHARE:
        vector_sweep(kernel, state, x, calls, beta)
        return
    if linked and kernel.rng.random() * density.n_tables < _JOINT_SHARE * calls:
        joint_sweep(kernel, state, x, beta)
        return
    for i in range(count + 1):
        g = count - i if backwards else i
        if g == count:
            discrete_sweep(kernel, state, x, backwards, count > 0, beta)
        else:
            group = members[ends[g] : ends[g + 1]]
            group_move(kernel, state, x, group, beta)


# All take the same arguments. Only those that a run uses are compiled.
_PLUGINS = {
    WALK: walk_move,
    HAMILTONIAN: hamiltonian_move,
    PROPOSAL: proposal_move,
    FOREIGN: foreign_move,
    INTEGERS: _move_integers,
}


@inlined
def local_move(kernel: Kernel, state: np.void, x: Array, kind: int, beta: float) -> None:
    """Move `x` in a way that leaves mixture^(1 - beta) p^beta invariant; update `state["logp"]`.

    Only the latent kinds can take a `beta` below one.
    """
    latent = kind in (WALK, HAMILTONIAN)
    # Running the updates backwards half of the time makes the whole move reversible.
    backwards = latent and kernel.rng.random() < 0.5
    both = latent and kernel.density.n_discrete > 0
    for part in range(1 + both):
        move = kernel.moves[INTEGERS if both and part == backwards else kind]
        call_plugin(move, (kernel, state, x, beta, backwards))
