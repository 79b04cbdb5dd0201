"""Many states moved by the local kernel alone, at any temperature: the work of tuning."""

from typing import NamedTuple

import numpy as np

from pymc_restore.backends.numba.density import CALLS, Density
from pymc_restore.backends.numba.jit import copy, entry
from pymc_restore.backends.pymc.model import Target, run_with_density
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import Kernel, LocalKernel
from pymc_restore.kernels.move import local_move, open_kernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.transport import Packed, Scratch, make_scratch
from pymc_restore.process.tallies import new_state


class Stroll(NamedTuple):
    """How to move: `draws` times `spacing` moves, on mixture^(1 - beta) p^beta.

    The step size adapts with a gain that falls from `gain`. `scales` stretch the latent space.
    """

    mixture: Mixture
    kernel: LocalKernel
    draws: int = 1
    spacing: int = 1
    gain: float = 0.0
    beta: float = 1.0
    scales: Array | None = None


class Trail(NamedTuple):
    """States and log densities with leading axes (walker, draw), and each walker's last step."""

    states: Array
    logp: Array
    steps: Array
    calls: int
    divergences: int


@entry
def _move_all(
    density: Density,
    mixture: Packed,
    scratch: Scratch,
    kernel: Kernel,
    rng: np.random.Generator,
    scalars: Array,
    trail: Trail,
    spacing: int,
    gain: float,
    beta: float,
) -> None:
    """Fill a trail whose first draws hold the starts."""
    state = scalars[0]
    for i in range(len(trail.states)):
        state["logp"], state["step"] = trail.logp[i, 0], trail.steps[i]
        for draw in range(trail.states.shape[1]):
            x = trail.states[i, draw]
            copy(trail.states[i, max(draw - 1, 0)], x)
            for move in range(spacing):
                state["gain"] = gain / np.sqrt(1 + draw * spacing + move)
                local_move(density, mixture, scratch, kernel, rng, state, x, kernel.kind, beta)
            trail.logp[i, draw] = state["logp"]
        trail.steps[i] = state["step"]


def _move_lane(
    target: Target, stroll: Stroll, starts: Array, logp: Array, steps: Array, seed: int
) -> Trail:
    rng, density, scalars = np.random.default_rng(seed), target.density(), new_state()
    scalars["chance"] = 0.0
    kernel, _callback = open_kernel(
        stroll.kernel, target, stroll.mixture, rng, scalars, [stroll.kernel.kind], stroll.scales
    )
    states, logp = (np.repeat(x[:, None], stroll.draws, axis=1) for x in (starts, logp))
    trail, packed = Trail(states, logp, steps.copy(), 0, 0), stroll.mixture.packed
    parts = packed, make_scratch(packed), kernel, rng, scalars, trail
    settings = int(stroll.spacing), float(stroll.gain), float(stroll.beta)
    run_with_density(target.layout, _move_all, density, *parts, *settings)
    return trail._replace(calls=int(density.counts[CALLS]), divergences=scalars["divergences"][0])


def move_walkers(
    workers: Workers,
    stroll: Stroll,
    starts: Array,
    logp: Array,
    rng: np.random.Generator,
    steps: Array | None = None,
    lanes: int | None = None,
) -> Trail:
    """Move each start, whose log density is `logp`, with its own step size or the kernel's."""
    if steps is None:
        steps = np.full(len(starts), stroll.kernel.first_step(starts.shape[1]))
    lanes = lanes or workers.lanes
    if stroll.kernel.python is not None:  # it has state of its own, which cannot be shared
        workers = Workers(workers.target)
    tasks = [
        (stroll, starts[rows], logp[rows], steps[rows], rng.integers(2**63))
        for rows in np.array_split(np.arange(len(starts)), min(lanes, len(starts)))
    ]
    states, values, ends, calls, divergences = zip(*workers.map(_move_lane, tasks))
    joined = np.concatenate(states), np.concatenate(values), np.concatenate(ends)
    return Trail(*joined, sum(calls), sum(divergences))
